//! The machine that a verdict is for.

use gpuprio_policy::Budget;
use std::time::Duration;

/// How often a watcher looks at the work of a real-time process.
pub const WATCHER_INTERVAL: Duration = Duration::from_micros(250);
/// How often the daemon inspects each process.
pub const UPKEEP_INTERVAL: Duration = Duration::from_millis(100);

/// How the daemon parks a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// The patched driver.
    Nvgpu,
    /// The driver as NVIDIA ships it.
    NvgpuStock,
    /// The interposer holds launches back.
    Gate,
    /// NVIDIA's open kernel module.
    Nvidia,
}

impl Backend {
    /// Every backend.
    pub const ALL: &[Self] = &[Self::Nvgpu, Self::NvgpuStock, Self::Gate, Self::Nvidia];

    /// Its name in files and reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Nvgpu => "nvgpu",
            Self::NvgpuStock => "nvgpu-stock",
            Self::Gate => "gate",
            Self::Nvidia => "nvidia",
        }
    }
}

/// Where the GPU can stop a kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preemption {
    /// At any instruction.
    Cilp,
    /// When its running blocks have ended.
    Cta,
    /// Only at its end.
    Wfi,
}

impl Preemption {
    /// Every mode, from the finest to the coarsest.
    pub const ALL: &[Self] = &[Self::Cilp, Self::Cta, Self::Wfi];

    /// Its name in files and reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Cilp => "cilp",
            Self::Cta => "cta",
            Self::Wfi => "wfi",
        }
    }
}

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
    /// The daemon's CPU time for one process in each [`UPKEEP_INTERVAL`].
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
    pub const USUAL_LINUX_LIMIT: Budget =
        Budget { runtime: Duration::from_millis(950), period: Duration::from_secs(1) };
}
