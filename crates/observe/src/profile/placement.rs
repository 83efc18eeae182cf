//! The core and the CPU priority that each thread has, or that a rule is to give it.

use super::{RecordedThread, Recording};
use std::collections::BTreeMap;

/// The daemon's core counts as this full.
const DAEMON_LOAD: f64 = 0.6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CpuPlace {
    pub core: usize,
    pub priority: u32,
}

/// Whether it is real-time and pinned already.
pub fn is_placed(thread: &RecordedThread) -> bool {
    thread.priority > 0 && thread.is_pinned
}

pub fn present(thread: &RecordedThread) -> CpuPlace {
    CpuPlace { core: thread.core, priority: thread.priority }
}

/// The threads that a rule cannot tell from this one, with itself.
pub fn namesakes<'a>(
    recording: &'a Recording,
    thread: &'a RecordedThread,
) -> impl Iterator<Item = &'a RecordedThread> {
    recording.threads.iter().filter(|other| other.pid == thread.pid && other.name == thread.name)
}

fn load(thread: &RecordedThread, recording: &Recording) -> f64 {
    thread.cpu_time() as f64 / recording.timeline.covers.length().max(1) as f64
}

/// The place of each thread that is real-time or is to be, by its id. `stand_in` gives the
/// priority for one that has none on the CPU. What a rule gives one thread, it gives its
/// namesakes too. Those that are not pinned get the core that has the most room.
pub fn plan(
    recording: &Recording,
    stand_in: impl Fn(&RecordedThread) -> u32,
) -> BTreeMap<i32, CpuPlace> {
    let mut loads: BTreeMap<_, _> = recording.cores.iter().map(|core| (*core, 0.0)).collect();
    loads.entry(recording.status.cpu).and_modify(|load| *load = DAEMON_LOAD);
    let mut places = BTreeMap::new();
    for thread in recording.threads.iter().filter(|thread| is_placed(thread)) {
        loads.entry(thread.core).and_modify(|sum| *sum += load(thread, recording));
        places.insert(thread.tid, present(thread));
    }
    for thread in &recording.threads {
        let priority = if thread.priority > 0 { thread.priority } else { stand_in(thread) };
        if priority == 0 || places.contains_key(&thread.tid) {
            continue;
        }
        let roomiest = loads.iter().min_by(|one, other| one.1.total_cmp(other.1));
        let can_move = !thread.is_pinned && thread.identity.exe.is_some();
        let core = match roomiest {
            Some((core, _)) if can_move => *core,
            _ => thread.core,
        };
        for other in namesakes(recording, thread).filter(|other| !is_placed(other)) {
            let priority = if other.priority > 0 { other.priority } else { priority };
            loads.entry(core).and_modify(|sum| *sum += load(other, recording));
            places.entry(other.tid).or_insert(CpuPlace { core, priority });
        }
    }
    places
}
