//! Logs missed deadlines, with who had the GPU meanwhile.

use super::client::Client;
use super::log_limit::LogLimit;
use crate::engine::Miss;
use gpuprio_core::{Pid, Plain};
use gpuprio_linux::clock;
use std::collections::BTreeMap;

type Clients = BTreeMap<Pid, Client>;

/// How many exempt processes are named.
const NAMED: usize = 4;

#[derive(Default)]
pub struct MissLog(LogLimit);

fn name(pid: Pid, clients: &Clients) -> String {
    let title = clients.get(&pid).map(|client| format!(" ({})", client.title()));
    format!("process {pid}{}", title.unwrap_or_default())
}

fn meanwhile(miss: &Miss, clients: &Clients) -> String {
    let mut rivals: Vec<_> = miss.rivals.iter().flatten().collect();
    rivals.sort_by_key(|(_, length)| std::cmp::Reverse(*length));
    let mut parts: Vec<_> = (rivals.iter())
        .map(|(pid, length)| format!("{} had the GPU for {length:.1?}", name(*pid, clients)))
        .collect();
    if parts.is_empty() {
        parts.push("no other process with a priority had the GPU".into());
    }
    if miss.had_other_work {
        parts.push("another of its threads had work too".into());
    }
    if miss.was_best_effort {
        parts.push("it was best effort, and so shared the GPU with everybody".into());
    }
    let is_exempt =
        |client: &&Client| client.uses_gpu() && client.rule.as_ref().is_some_and(|r| r.exempt);
    for client in clients.values().filter(is_exempt).take(NAMED) {
        parts.push(format!("{} was exempt", name(client.pid(), clients)));
    }
    parts.join(", and ")
}

impl MissLog {
    /// Logs the miss that the engine has left for `client`, if there is one and its turn has come.
    pub fn take(&mut self, client: &Client, clients: &Clients) {
        let Some(miss) = client.sides.statuses().find_map(|status| status.take_miss()) else {
            return;
        };
        if !self.0.allows(Some(client.pid()), clock::now()) {
            return;
        }
        let line = format!(
            "{} took over {:?} at priority {}; meanwhile {} ({} so far)",
            name(client.pid(), clients),
            miss.urgency.deadline.unwrap_or_default(),
            miss.urgency.priority,
            meanwhile(&miss, clients),
            client.sides.total(|status| &status.deadline_misses),
        );
        tracing::warn!("deadline missed: {}", Plain(&line));
    }
}
