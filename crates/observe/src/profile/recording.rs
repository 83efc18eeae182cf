//! What was observed of a running system.

use crate::Stalls;
use gpuprio_api::timeline::Timeline;
use gpuprio_api::{
    follow::Span,
    status::{Process, Status},
};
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
    pub threads: Vec<SampledThread>,
    /// When the machine stood still.
    pub stalls: Stalls,
}

/// The time between two looks, in which a thread ran or wanted to.
#[derive(Clone, Copy, Debug)]
pub struct CpuSample {
    /// From the one look to the other.
    pub span: Span,
    /// The CPU time that it got meanwhile.
    pub cpu: u64,
    /// At the second look it ran, or waited for a core.
    pub is_runnable: bool,
}

/// One thread, and when it was active.
#[derive(Debug, Default)]
pub struct SampledThread {
    /// Its process's id.
    pub pid: i32,
    /// Its own id.
    pub tid: i32,
    /// The id that it has in its own pid namespace.
    pub inner_tid: i32,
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
    /// When it was first looked at.
    pub found: u64,
    /// Its CPU time then.
    pub cpu_when_found: u64,
    /// In order of time.
    pub samples: Vec<CpuSample>,
}
