//! One look at the running system.

use gpuprio_api::status::Status;
use gpuprio_core::Budget;
use gpuprio_policy::Identity;

/// The daemon, and the processes that matter.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    /// What the daemon says.
    pub status: Status,
    /// How much of a core Linux leaves to real-time threads, if not all.
    pub linux_limit: Option<Budget>,
    /// The GPU's users, the tasks, and the processes that have a real-time thread.
    pub processes: Vec<SeenProcess>,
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
    /// The id that it has in its own pid namespace.
    pub inner_tid: i32,
    /// Its name.
    pub name: String,
    /// Zero unless it is under SCHED_FIFO or SCHED_RR.
    pub priority: u32,
    /// The cores that it may use.
    pub cores: Vec<usize>,
    /// If it is real-time: how much of a core it has used since the last look, where 1 is all.
    pub load: f64,
}
