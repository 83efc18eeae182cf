//! What a process's threads say about it. The interposer's watcher does not count.

use crate::workers::giving_way;
use gpuprio_linux::{Class, Cores, Error, Process, Result, Scheduling, Stat, Thread, ThreadState};
use gpuprio_policy::Priority;
use gpuprio_protocol::WATCHER_NAME;
use gpuprio_protocol::status::Watcher;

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

/// The highest real-time priority among them.
pub fn cpu_priority(process: &Process) -> Result<Priority> {
    let mut highest = Priority::BEST_EFFORT;
    for thread in giving_way(process.threads()?) {
        let Ok(priority) = Scheduling::of(thread.id()).map(rank) else { continue };
        // A main thread that has ended stays listed, with its class.
        let counts = |stat: Stat| stat.state != ThreadState::Ending && !is_watcher(&stat);
        if priority > highest && stat_if_alive(thread)?.is_some_and(counts) {
            highest = priority;
        }
    }
    Ok(highest)
}

/// What only `status` asks.
#[derive(Default)]
pub struct Glance {
    pub is_runnable: bool,
    pub watcher: Option<Watcher>,
    pub short_name: Option<String>,
}

pub fn glance(process: &Process, daemon_core: usize) -> Result<Glance> {
    let mut glance = Glance::default();
    for thread in giving_way(process.threads()?) {
        let Some(stat) = stat_if_alive(thread)? else { continue };
        if thread.id() == process.main_thread().id() {
            glance.short_name = Some(stat.name().into());
        }
        if !is_watcher(&stat) {
            glance.is_runnable |= stat.is_runnable();
        } else if let Ok(cores) = Cores::of(thread.id()) {
            let watcher = glance.watcher.insert(Watcher::default());
            watcher.real_time = stat.class.is_real_time();
            watcher.on_daemon_cpu = cores.contains(daemon_core);
        }
    }
    Ok(glance)
}
