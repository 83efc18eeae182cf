//! A rule's `cpu_priority` and `cpus`, applied to a process and taken back.

use super::threads::is_watcher;
use gpuprio_linux::{Cores, Process, Scheduling, Thread, ThreadId};
use gpuprio_policy::Rule;
use nix::errno::Errno;
use std::collections::BTreeMap;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot apply `cpu_priority`: {0}")]
    Scheduling(Errno),
    #[error("cannot apply `cpus`: {0}")]
    Cores(Errno),
}

/// What each thread had before a rule changed it.
#[derive(Default)]
pub struct Placement {
    scheduling: BTreeMap<ThreadId, Scheduling>,
    cores: BTreeMap<ThreadId, Cores>,
}

/// Gives each thread what is `wanted`, or with `None` what it had `before`.
fn place<T: Clone + PartialEq>(
    process: &Process,
    before: &mut BTreeMap<ThreadId, T>,
    wanted: Option<T>,
    get: impl Fn(ThreadId) -> nix::Result<T>,
    set: impl Fn(Thread<'_>, &T) -> nix::Result<()>,
) -> nix::Result<()> {
    if wanted.is_none() && before.is_empty() {
        return Ok(());
    }
    let saved = std::mem::take(before);
    let mut result = Ok(());
    for thread in process.threads().unwrap_or_default() {
        let Ok(current) = get(thread.id()) else { continue };
        // A later thread may have inherited what the rule gave its parent.
        let of_main = saved.get(&process.main_thread().id());
        let own = saved.get(&thread.id()).or(of_main).unwrap_or(&current);
        if wanted.is_some() {
            before.insert(thread.id(), own.clone());
        }
        let goal = wanted.as_ref().unwrap_or(own);
        if *goal != current && thread.stat().is_ok() {
            match set(thread, goal) {
                Err(Errno::ESRCH) => {}
                outcome => result = result.and(outcome),
            }
        }
    }
    result
}

impl Placement {
    pub fn apply(&mut self, process: &Process, rule: Option<&Rule>) -> Result<(), Error> {
        let priority = rule.and_then(|rule| rule.cpu_priority);
        let fifo = priority.map(|priority| Scheduling::fifo(priority.get()));
        let scheduled =
            place(process, &mut self.scheduling, fifo, Scheduling::of, |thread, goal| {
                // A watcher that could raise itself higher keeps that.
                let is_higher = Scheduling::of(thread.id())?.priority() > goal.priority();
                if is_watcher(thread) && fifo.is_some() && is_higher {
                    return Ok(());
                }
                goal.apply(thread.id())
            });
        let cores = rule.and_then(|rule| rule.cpus.clone()).map(Cores::from_iter);
        let pinned = place(process, &mut self.cores, cores, Cores::of, |thread, goal| {
            if is_watcher(thread) { Ok(()) } else { goal.apply(thread.id()) }
        });
        scheduled.map_err(Error::Scheduling)?;
        pinned.map_err(Error::Cores)
    }
}
