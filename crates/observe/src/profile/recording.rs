//! What was observed of a running system.

use crate::Stalls;
use crate::activity::Activation;
use gpuprio_api::status::{Process, Status};
use gpuprio_api::timeline::Timeline;
use gpuprio_core::Budget;
use gpuprio_policy::Identity;
use std::collections::BTreeMap;

/// All that a profile is made from.
#[derive(Debug, Default)]
pub struct Recording {
    /// The daemon's status at the start.
    pub status: Status,
    /// The GPU was an emulated one.
    pub is_emulated: bool,
    /// The cores that programs may use.
    pub cores: Vec<usize>,
    /// How much of a core Linux leaves to real-time threads, if not all.
    pub linux_limit: Option<Budget>,
    /// What the daemon saw.
    pub timeline: Timeline,
    /// The last status of each process that used the GPU, by its pid.
    pub processes: BTreeMap<i32, Process>,
    /// The threads of those processes, and every real-time thread.
    pub threads: Vec<RecordedThread>,
    /// What was missing from Linux's record of scheduling, in a sentence each.
    pub gaps: Vec<String>,
    /// When the machine stood still.
    pub stalls: Stalls,
}

/// One thread, or several that take turns, and when it was active.
#[derive(Clone, Debug, Default)]
pub struct RecordedThread {
    /// Its process's id.
    pub pid: i32,
    /// Its own id.
    pub tid: i32,
    /// The id that it has in its own pid namespace, or that each of them has.
    pub inner_tids: Vec<i32>,
    /// Its name when it last ran.
    pub name: String,
    /// Its process. A kernel thread has no `exe`.
    pub identity: Identity,
    /// Zero unless it is under SCHED_FIFO or SCHED_RR.
    pub priority: u32,
    /// Where it last ran.
    pub core: usize,
    /// It may use only one core.
    pub is_pinned: bool,
    /// Since when its events are known.
    pub found: u64,
    /// In order of their starts.
    pub activations: Vec<Activation>,
}

impl RecordedThread {
    /// With the stalls of the machine.
    pub(super) fn cpu_time(&self) -> u64 {
        self.activations.iter().flat_map(|it| &it.runs).map(|(start, end)| end - start).sum()
    }
}
