//! What the user says about their tasks.

use crate::{Chain, Platform};
use gpuprio_core::{Budget, DEFAULT_LINGER, DEFAULT_POLL_INTERVAL, DEFAULT_RT_LIMIT};
use std::collections::BTreeSet;
use std::time::Duration;

/// How the daemon learns that a task is busy, and how the task waits for the GPU.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::IntoStaticStr, strum::VariantArray,
)]
#[strum(serialize_all = "kebab-case")]
pub enum Variant {
    /// The interposer, and tasks that sleep.
    IoctlSuspend,
    /// The interposer, and tasks that spin.
    IoctlBusy,
    /// The daemon polls tasks that spin.
    KthreadBusy,
}

impl Variant {
    /// Whether a task keeps its CPU while it waits for the GPU.
    pub fn spins(self) -> bool {
        self != Self::IoctlSuspend
    }

    /// Whether a task is busy for as long as the daemon sees it runnable.
    pub fn polls(self) -> bool {
        self == Self::KthreadBusy
    }
}

/// One step of a job. Times are the longest, except for `best`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Segment {
    /// Work on the CPU.
    Cpu {
        /// How long it takes.
        time: Duration,
        /// The shortest `time`. Of a task with a deadline, only the paper's overlap relies on it.
        best: Duration,
    },
    /// `misc` on the CPU, a launch, then `time` on the GPU while the task waits.
    Gpu {
        /// How long the GPU works.
        time: Duration,
        /// The shortest `time`. Of a task with a deadline, only the paper's overlap relies on it.
        best: Duration,
        /// The CPU's share.
        misc: Duration,
        /// With more than one, `misc` may lie anywhere between them.
        launches: u32,
        /// The longest CPU time between two of them. With this, the task does not wait there.
        gap: Option<Duration>,
        /// The most of their work that is queued while the task keeps its queue short.
        queued: Option<Duration>,
    },
}

impl Segment {
    /// A CPU segment.
    pub fn cpu(time: Duration) -> Self {
        Self::Cpu { time, best: time }
    }

    /// A GPU segment of one launch.
    pub fn gpu(time: Duration, misc: Duration) -> Self {
        Self::Gpu { time, best: time, misc, launches: 1, gap: None, queued: None }
    }

    /// The most of its work that can be ahead of a higher thread's.
    pub(crate) fn most_queued(self) -> Duration {
        let Self::Gpu { time, launches, queued, .. } = self else { return Duration::ZERO };
        let mean_kernel = time / launches.max(1) + Duration::from_nanos(1);
        queued.unwrap_or(time).max(mean_kernel).min(time)
    }
}

/// How a task waits for the GPU.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::IntoStaticStr, strum::VariantArray,
)]
#[strum(serialize_all = "kebab-case")]
pub enum Wait {
    /// It gives up its core.
    Sleep,
    /// It keeps its core, as CUDA does by default.
    Spin,
}

/// A sporadic thread on one core.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Task {
    /// Its name in reports.
    pub name: String,
    /// The least time between two releases, but for `jitter`.
    pub period: Duration,
    /// How long a job may take from its release, however late that has come.
    pub deadline: Duration,
    /// Its core.
    pub cpu: usize,
    /// Its priority on that core. Higher wins, and 0 is best effort.
    pub priority: u32,
    /// Its priority on the GPU, if that differs.
    pub gpu_priority: Option<u32>,
    /// It marks its GPU segments, and so keeps the GPU while it is preempted in one.
    pub explicit: bool,
    /// The budget of its rule.
    pub budget: Option<Budget>,
    /// What each job does, in order.
    pub segments: Vec<Segment>,
    /// How late a release may come.
    pub jitter: Duration,
    /// Without this, the [`Variant`] says.
    pub wait: Option<Wait>,
    /// It has no interposer, so the daemon polls it whatever the [`Variant`] is.
    pub polled: bool,
    /// The name that Linux has for its thread.
    pub thread: Option<String>,
    /// Its process is never parked. Each of its jobs is assumed to keep its deadline.
    pub exempt: bool,
    /// It repeats its segments without end, and each GPU segment takes at least its `best`.
    pub always_busy: bool,
    /// Its jobs may stay away for any time. The bound allows for that in any case.
    pub sporadic: bool,
    /// The index of the task whose end releases it.
    pub after: Option<usize>,
    /// The name of its GPU. Without one, it can be on any.
    pub device: Option<String>,
    /// The `lead` of its rule, or zero.
    pub lead: Duration,
}

impl Task {
    /// A task whose deadline is its period, with one priority for CPU and GPU.
    pub fn new(
        name: impl Into<String>,
        period: Duration,
        cpu: usize,
        priority: u32,
        segments: Vec<Segment>,
    ) -> Self {
        Self {
            name: name.into(),
            period,
            deadline: period,
            cpu,
            priority,
            gpu_priority: None,
            explicit: false,
            budget: None,
            segments,
            jitter: Duration::ZERO,
            wait: None,
            polled: false,
            thread: None,
            exempt: false,
            always_busy: false,
            sporadic: false,
            after: None,
            device: None,
            lead: Duration::ZERO,
        }
    }

    /// Whether it has a real-time priority on its core.
    pub fn is_real_time(&self) -> bool {
        self.priority > 0
    }

    /// Whether it gets a bound, which must keep its deadline.
    pub fn has_deadline(&self) -> bool {
        self.is_real_time() && !self.always_busy && !self.is_exempt()
    }

    /// Whether it has GPU work that is never parked.
    pub fn is_exempt(&self) -> bool {
        self.exempt && self.uses_gpu()
    }

    /// Whether it has GPU work that parks others.
    pub fn holds_gpu(&self) -> bool {
        self.gpu_level() > 0 && !self.exempt && self.uses_gpu()
    }

    /// Whether it parks others, and gets a bound.
    pub fn is_bounded_holder(&self) -> bool {
        self.holds_gpu() && self.has_deadline()
    }

    /// What its jobs are assumed to take, if it is exempt and they end.
    pub fn assumed_response(&self) -> Option<Duration> {
        (self.is_exempt() && !self.always_busy).then_some(self.deadline)
    }

    /// Whether the daemon polls it.
    pub fn is_polled(&self, variant: Variant) -> bool {
        self.polled || variant.polls()
    }

    /// Whether it keeps its core while it waits for the GPU.
    pub fn spins(&self, variant: Variant) -> bool {
        self.wait.map_or(self.polled || variant.spins(), |wait| wait == Wait::Spin)
    }

    /// Whether both can have work on one GPU.
    pub fn shares_gpu_with(&self, other: &Self) -> bool {
        let differ = self.device.is_some() && other.device.is_some() && self.device != other.device;
        self.uses_gpu() && other.uses_gpu() && !differ
    }

    /// The longest and the shortest time of each GPU segment.
    fn gpu_segments(&self) -> impl Iterator<Item = (Duration, Duration)> {
        self.segments.iter().filter_map(|segment| match *segment {
            Segment::Gpu { time, best, .. } => Some((time, best)),
            Segment::Cpu { .. } => None,
        })
    }

    /// The most that the GPU works for one job.
    pub fn gpu_time(&self) -> Duration {
        self.gpu_segments().map(|(time, _)| time).sum()
    }

    /// What one job takes with the CPU and the GPU to itself.
    pub fn length(&self) -> Duration {
        let length = |segment: &Segment| match *segment {
            Segment::Cpu { time, .. } => time,
            Segment::Gpu { time, misc, .. } => time + misc,
        };
        self.segments.iter().map(length).sum()
    }

    /// The least `best` among its GPU segments.
    pub fn shortest_gpu_segment(&self) -> Duration {
        self.gpu_segments().map(|(_, best)| best).min().unwrap_or_default()
    }

    /// Whether it has a GPU segment.
    pub fn uses_gpu(&self) -> bool {
        self.segments.iter().any(|segment| matches!(segment, Segment::Gpu { .. }))
    }

    /// The priority that it has on the GPU.
    pub fn gpu_level(&self) -> u32 {
        self.gpu_priority.unwrap_or(self.priority)
    }
}

/// A process, whose threads are tasks of the set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamedProcess {
    /// Its name in reports and rules.
    pub name: String,
    /// The indices of its tasks.
    pub threads: BTreeSet<usize>,
}

/// The tasks of one machine, and the daemon's timing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TaskSet {
    /// ε: the longest runlist update, with the preemption and context switch.
    pub epsilon: Duration,
    /// The longest that a task stays busy after its GPU work: the policy's
    /// `linger` plus the watcher's delay.
    pub linger: Duration,
    /// The policy's own `linger`. See [`TaskSet::least_linger`].
    pub min_linger: Option<Duration>,
    /// The longest time between two polls in kthread mode.
    pub poll_interval: Duration,
    /// The core on which updates run. It need not have a task.
    pub daemon_cpu: usize,
    /// `rt_runtime` and `rt_period`.
    pub rt_limit: Budget,
    /// Real-time and best-effort tasks, in any order.
    pub tasks: Vec<Task>,
    /// A task that is in none of these is a process by itself.
    pub processes: Vec<NamedProcess>,
    /// The end-to-end latencies that matter.
    pub chains: Vec<Chain>,
    /// The machine that they run on.
    pub platform: Platform,
}

impl TaskSet {
    /// `tasks`, with the daemon's default settings and ε = 1 ms, on [`Platform::IDEAL`].
    pub fn new(tasks: Vec<Task>) -> Self {
        let ms = Duration::from_millis;
        Self {
            epsilon: ms(1),
            linger: DEFAULT_LINGER,
            min_linger: None,
            poll_interval: DEFAULT_POLL_INTERVAL,
            daemon_cpu: 0,
            rt_limit: DEFAULT_RT_LIMIT,
            tasks,
            processes: Vec::new(),
            chains: Vec::new(),
            platform: Platform::IDEAL,
        }
    }

    /// A shorter gap between two launches never splits a segment. It is
    /// `min_linger`, or else the daemon's default, and never above `linger`.
    pub fn least_linger(&self) -> Duration {
        self.min_linger.unwrap_or(DEFAULT_LINGER).min(self.linger)
    }
}
