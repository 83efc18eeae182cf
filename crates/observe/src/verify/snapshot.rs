//! One look at the running system.

use crate::Stalls;
use crate::activity::Activity;
use gpuprio_api::status::Status;
use gpuprio_api::timeline::Timeline;
use gpuprio_core::Budget;
use gpuprio_policy::Identity;
use std::collections::BTreeSet;

/// The daemon, and the processes that matter.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    /// What the daemon says.
    pub status: Status,
    /// How much of a core Linux leaves to real-time threads, if not all.
    pub linux_limit: Option<Budget>,
    /// The GPU's users, the tasks, and the processes in which a real-time thread has run.
    pub processes: Vec<SeenProcess>,
}

/// The recent past.
#[derive(Clone, Copy)]
pub struct Evidence<'a> {
    /// What the daemon has seen.
    pub timeline: &'a Timeline,
    /// What Linux has.
    pub activity: &'a Activity,
    /// The threads of which it does not tell.
    pub unfollowed: &'a BTreeSet<i32>,
    /// When the machine stood still.
    pub stalls: &'a Stalls,
}

/// One process.
#[derive(Clone, Debug, Default)]
pub struct SeenProcess {
    /// Its id.
    pub pid: i32,
    /// The name of its main thread.
    pub name: String,
    /// What rules see of it.
    pub identity: Identity,
    /// Its threads, without the interposer's.
    pub threads: Vec<SeenThread>,
}

/// One thread.
#[derive(Clone, Debug, Default)]
pub struct SeenThread {
    /// Its id.
    pub tid: i32,
    /// The id that it has in its own pid namespace.
    pub inner_tid: i32,
    /// Its name.
    pub name: String,
    /// Zero unless it is under SCHED_FIFO or SCHED_RR.
    pub priority: u32,
    /// The cores that it may use.
    pub cores: Vec<usize>,
}
