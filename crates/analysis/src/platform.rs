//! The machine that a verdict is for.

use gpuprio_core::{Backend, Budget, Preemption};
use std::time::Duration;

/// The driver, the GPU and Linux.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Platform {
    /// The daemon's backend.
    pub backend: Backend,
    /// The coarsest preemption mode of any process.
    pub preemption: Preemption,
    /// The driver's time slice, for processes that are on the runlist together.
    pub slice: Duration,
    /// The switch from one of those to the next.
    pub switch: Duration,
    /// The CPU time of one look of a watcher or a poller.
    pub watcher_time: Duration,
    /// The daemon's CPU time for one process in each [`gpuprio_core::UPKEEP_INTERVAL`].
    pub daemon_time: Duration,
    /// There is a core with neither the daemon nor a real-time task, on which Linux can run
    /// the daemon's inspections.
    pub has_spare_core: bool,
    /// How much of a core Linux leaves to real-time threads, if not all.
    pub linux_limit: Option<Budget>,
}

impl Platform {
    /// The patched driver, on a machine where only tasks and updates take CPU time.
    pub const IDEAL: Self = Self {
        backend: Backend::Nvgpu,
        preemption: Preemption::Cilp,
        slice: Duration::from_micros(1024),
        switch: Duration::from_micros(200),
        watcher_time: Duration::ZERO,
        daemon_time: Duration::ZERO,
        has_spare_core: true,
        linux_limit: None,
    };

    /// The same with Linux's default limit, and with gpuprio's own CPU time.
    pub const USUAL: Self = Self {
        watcher_time: Duration::from_micros(25),
        daemon_time: Duration::from_micros(500),
        linux_limit: Some(Self::USUAL_LINUX_LIMIT),
        ..Self::IDEAL
    };

    /// Linux's default for `sched_rt_runtime_us` and `sched_rt_period_us`.
    pub const USUAL_LINUX_LIMIT: Budget = gpuprio_core::DEFAULT_RT_LIMIT;
}
