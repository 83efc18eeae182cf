//! What a process's threads say about it. The interposer's watcher does not count.

use gpuprio_linux::{Cores, Process, Scheduling, Stat, Thread};
use gpuprio_policy::Priority;
use gpuprio_protocol::WATCHER_NAME;
use gpuprio_protocol::status::Watcher;

pub fn is_watcher(thread: Thread<'_>) -> bool {
    thread.stat().is_ok_and(|stat| stat.is_named(WATCHER_NAME))
}

fn stats(process: &Process) -> impl Iterator<Item = (Thread<'_>, Stat)> {
    let threads = process.threads().unwrap_or_default();
    threads.into_iter().filter_map(|thread| Some((thread, thread.stat().ok()?)))
}

/// The highest real-time priority among them.
pub fn cpu_priority(process: &Process) -> Priority {
    let mut highest = Priority::BEST_EFFORT;
    for thread in process.threads().unwrap_or_default() {
        let priority = Scheduling::of(thread.id()).map(Scheduling::priority).unwrap_or_default();
        if priority > highest && thread.stat().is_ok_and(|stat| !stat.is_named(WATCHER_NAME)) {
            highest = priority;
        }
    }
    highest
}

pub fn any_is_runnable(process: &Process) -> bool {
    stats(process).any(|(_, stat)| stat.is_runnable() && !stat.is_named(WATCHER_NAME))
}

pub fn watcher(process: &Process, daemon_cpu: usize) -> Option<Watcher> {
    let (thread, stat) = stats(process).find(|(_, stat)| stat.is_named(WATCHER_NAME))?;
    let mut watcher = Watcher::default();
    watcher.real_time = stat.class.is_real_time();
    watcher.on_daemon_cpu = Cores::of(thread.id()).ok()?.contains(daemon_cpu);
    Some(watcher)
}
