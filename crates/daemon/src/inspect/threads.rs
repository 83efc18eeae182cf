//! What a process's threads say about it. The interposer's watcher does not count.

use crate::workers::giving_way;
use gpuprio_api::status::Watcher;
use gpuprio_core::{Priority, WATCHER_NAME};
use gpuprio_linux::{
    Class, Cores, Error, Process, Result, Scheduling, Stat, Thread, ThreadId, ThreadState,
};
use gpuprio_policy::{Rule, ThreadRule};
use std::collections::{BTreeMap, BTreeSet};

/// `None` if the thread has ended, which says nothing about its process.
pub fn stat_if_alive(thread: Thread<'_>) -> Result<Option<Stat>> {
    match thread.stat() {
        Err(Error::ThreadEnded) => Ok(None),
        other => other.map(Some),
    }
}

pub fn is_watcher(stat: &Stat) -> bool {
    stat.is_named(WATCHER_NAME)
}

/// SCHED_DEADLINE runs before every fixed priority, so it counts as the highest.
fn rank(scheduling: Scheduling) -> Priority {
    if scheduling.class() == Class::Deadline { Priority::MAX } else { scheduling.priority() }
}

/// What a process's terms need to know of its threads.
#[derive(Clone, Debug, Default)]
pub struct ThreadFacts {
    /// The highest real-time priority among them.
    pub cpu_priority: Priority,
    /// The same without those that a thread rule gives a GPU priority.
    pub other_cpu_priority: Priority,
    /// The names of the thread rules that have a thread.
    pub matched_rules: BTreeSet<String>,
}

#[derive(Default)]
pub struct Survey<'a> {
    pub facts: ThreadFacts,
    /// The thread rule of each thread that has one.
    pub rules: BTreeMap<ThreadId, &'a ThreadRule>,
}

pub fn survey<'a>(process: &Process, rule: Option<&'a Rule>) -> Result<Survey<'a>> {
    let thread_rules = rule.map_or(&[][..], |rule| &rule.threads);
    let mut survey = Survey::default();
    let facts = &mut survey.facts;
    for thread in giving_way(process.threads()?) {
        let Ok(priority) = Scheduling::of(thread.id()).map(rank) else { continue };
        if thread_rules.is_empty() && priority <= facts.cpu_priority {
            continue;
        }
        // A main thread that has ended stays listed, with its class.
        let counts = |stat: &Stat| stat.state != ThreadState::Ending && !is_watcher(stat);
        let Some(stat) = stat_if_alive(thread)?.filter(counts) else { continue };
        let own_rule = thread_rules.iter().find(|own| own.name.fits(stat.name_bytes()));
        facts.cpu_priority = facts.cpu_priority.max(priority);
        if rule.zip(own_rule).is_none_or(|(rule, own)| rule.priority_for(own).is_none()) {
            facts.other_cpu_priority = facts.other_cpu_priority.max(priority);
        }
        if let Some(own_rule) = own_rule {
            facts.matched_rules.insert(own_rule.written_name());
            survey.rules.insert(thread.id(), own_rule);
        }
    }
    Ok(survey)
}

/// What only `status` asks.
#[derive(Default)]
pub struct ThreadSummary {
    pub is_runnable: bool,
    pub watcher: Option<Watcher>,
    pub short_name: Option<String>,
}

pub fn summarize(process: &Process, daemon_core: usize) -> Result<ThreadSummary> {
    let mut summary = ThreadSummary::default();
    for thread in giving_way(process.threads()?) {
        let Some(stat) = stat_if_alive(thread)? else { continue };
        if thread.id() == process.main_thread().id() {
            summary.short_name = Some(stat.name().into());
        }
        if !is_watcher(&stat) {
            summary.is_runnable |= stat.is_runnable();
        } else if let Ok(cores) = Cores::of(thread.id()) {
            let watcher = summary.watcher.insert(Watcher::default());
            watcher.real_time = stat.class.is_real_time();
            watcher.on_daemon_cpu = cores.contains(daemon_core);
        }
    }
    Ok(summary)
}
