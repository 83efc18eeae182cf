//! Counts each time that protection is lost.

use super::refresh::Refresher;
use super::trust::Owner;
use gpuprio_api::status::{self, Cause};
use gpuprio_core::{Pid, Time};
use gpuprio_linux::clock::{self, nanos};
use std::collections::{BTreeMap, VecDeque};
use strum::VariantArray;

/// Of each cause, this many processes are remembered.
const REMEMBERED: usize = 16;

/// The process that a loss concerns. It may be gone by the time that anybody asks.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Affected {
    pub pid: Pid,
    pub owner: Owner,
    pub title: String,
    /// The name that procfs shows to everybody.
    pub short_name: String,
    pub rule: Option<String>,
}

impl Affected {
    /// A process that has not been looked at.
    pub fn unnamed(pid: Pid, owner: Owner) -> Self {
        Self { pid, owner, title: String::new(), short_name: String::new(), rule: None }
    }
}

/// How much a viewer may learn of another user's process.
#[derive(Clone, Copy, PartialEq)]
pub enum Visibility {
    Whole,
    ShortName,
    Hidden,
}

#[derive(Clone)]
pub struct Entry {
    pub affected: Option<Affected>,
    count: u64,
    pub time: Time,
    pub detail: String,
}

#[derive(Default)]
struct OfCause {
    count: u64,
    /// Newest first.
    recent: VecDeque<Entry>,
}

impl OfCause {
    fn add(&mut self, mut entry: Entry) {
        self.count += entry.count;
        let pid = |entry: &Entry| entry.affected.as_ref().map(|affected| affected.pid);
        let earlier = self.recent.iter().position(|other| pid(other) == pid(&entry));
        entry.count += earlier.and_then(|at| self.recent.remove(at)).map_or(0, |old| old.count);
        self.recent.push_front(entry);
        self.recent.truncate(REMEMBERED);
    }
}

pub struct Losses {
    by_cause: BTreeMap<Cause, OfCause>,
    /// Those that have yet to become incidents.
    new: Vec<(Cause, Entry)>,
    /// Has them taken.
    watch: Refresher,
}

impl Losses {
    pub fn new(watch: Refresher) -> Self {
        Self { by_cause: BTreeMap::new(), new: Vec::new(), watch }
    }

    /// Without a process, the loss is everybody's.
    pub fn record(&mut self, cause: Cause, affected: Option<Affected>, count: u64, detail: &str) {
        let entry = Entry { affected, count, time: clock::now(), detail: detail.into() };
        self.by_cause.entry(cause).or_default().add(entry.clone());
        if self.new.is_empty() {
            self.watch.nudge();
        }
        self.new.push((cause, entry));
    }

    pub fn take_new(&mut self) -> Vec<(Cause, Entry)> {
        std::mem::take(&mut self.new)
    }

    pub fn report(&self, visibility: impl Fn(Owner) -> Visibility) -> Vec<status::Losses> {
        let now = clock::now();
        let describe = |entry: &Entry| {
            let mut loss = status::Loss {
                count: entry.count,
                ago_ns: nanos(now - entry.time),
                detail: entry.detail.clone(),
                ..Default::default()
            };
            let Some(affected) = &entry.affected else { return Some(loss) };
            loss.pid = Some(affected.pid.0);
            match visibility(affected.owner) {
                Visibility::Whole => loss.name = affected.title.clone(),
                Visibility::ShortName => {
                    loss.name = affected.short_name.clone();
                    loss.detail.clear();
                }
                Visibility::Hidden => return None,
            }
            Some(loss)
        };
        let report = |cause: &Cause| {
            let mut losses = status::Losses { cause: cause.to_string(), ..Default::default() };
            if let Some(of_cause) = self.by_cause.get(cause) {
                losses.count = of_cause.count;
                losses.recent = of_cause.recent.iter().filter_map(describe).collect();
            }
            losses
        };
        Cause::VARIANTS.iter().map(report).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_outlives_the_processes_that_are_remembered() {
        let mut losses = Losses::new(crate::control::refresh::channel().0);
        for pid in (1..=100).chain([100]).map(Pid) {
            let affected = Affected::unnamed(pid, Owner::ROOT);
            losses.record(Cause::Budget, Some(affected), 2, "spent");
        }
        let report = losses.report(|_| Visibility::Whole);
        let budget = report.iter().find(|losses| losses.cause == "budget").unwrap();
        assert_eq!(budget.count, 202);
        assert_eq!(budget.recent.len(), REMEMBERED);
        assert_eq!((budget.recent[0].pid, budget.recent[0].count), (Some(100), 4));
    }
}
