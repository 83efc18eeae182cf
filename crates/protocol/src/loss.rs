//! The times that protection was lost, as the status reports them.

use serde::{Deserialize, Serialize};

/// Why a process, or everybody, was not protected as the policy says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Cause {
    /// Its priority used up `rt_runtime`.
    Throttle,
    /// It used up its budget.
    Budget,
    /// It fell out of its rule.
    Rule,
    /// A process could not be parked.
    Unparkable,
    /// It is polled, but sleeps while it waits for the GPU.
    Sleeps,
    /// A parked process got a time slice, to spare it the driver's watchdog.
    Slice,
    /// procfs would not say who it is.
    Unreadable,
    /// Its rule's `cpu_priority` or `cpus` could not be applied.
    Placement,
    /// The daemon could not use its core.
    Core,
    /// A call of the driver failed.
    Driver,
    /// Its interposer was refused, or it got less than it asked for.
    Join,
    /// The daemon before this one did not stop in order.
    Crash,
    /// CUDA kept its interposer waiting, so that it could not tell when its work ended.
    Query,
    /// A lower priority's kernel did not stop in time.
    Preemption,
    /// The daemon had to give up its backend.
    Backend,
    /// Its rule tells threads apart, but it has no interposer that can.
    Threads,
    /// A call of the driver took far longer than usual.
    Slow,
    /// Its pod or its control group could not be told, so rules for those cannot match.
    Container,
    /// A changed policy was refused, and nobody had asked for the answer.
    Policy,
    /// It runs with another version of the library, whose page the daemon does not read.
    Version,
}

impl Cause {
    /// Every cause that this version knows.
    pub const ALL: &[Self] = &[
        Self::Throttle,
        Self::Budget,
        Self::Rule,
        Self::Unparkable,
        Self::Sleeps,
        Self::Slice,
        Self::Unreadable,
        Self::Placement,
        Self::Core,
        Self::Driver,
        Self::Join,
        Self::Crash,
        Self::Query,
        Self::Preemption,
        Self::Backend,
        Self::Threads,
        Self::Slow,
        Self::Container,
        Self::Policy,
        Self::Version,
    ];

    /// Its name in the status, the metrics and the log.
    pub fn name(self) -> &'static str {
        match self {
            Self::Throttle => "throttle",
            Self::Budget => "budget",
            Self::Rule => "rule",
            Self::Unparkable => "unparkable",
            Self::Sleeps => "sleeps",
            Self::Slice => "slice",
            Self::Unreadable => "unreadable",
            Self::Placement => "placement",
            Self::Core => "core",
            Self::Driver => "driver",
            Self::Join => "join",
            Self::Crash => "crash",
            Self::Query => "query",
            Self::Preemption => "preemption",
            Self::Backend => "backend",
            Self::Threads => "threads",
            Self::Slow => "slow",
            Self::Container => "container",
            Self::Policy => "policy",
            Self::Version => "version",
        }
    }

    /// `None` for a cause that only a later version knows.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|cause| cause.name() == name)
    }
}

/// All losses of one cause, over the daemon's life.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Losses {
    /// The name of a [`Cause`].
    pub cause: String,
    /// How many there were.
    pub count: u64,
    /// The last few processes that they concerned, newest first.
    pub recent: Vec<Loss>,
}

/// The losses of one cause and one process.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Loss {
    /// The process, which may have ended. `None` if the loss is everybody's.
    pub pid: Option<i32>,
    /// What it was called.
    pub name: String,
    /// How many there were.
    pub count: u64,
    /// How long ago the last one was.
    pub ago_ns: u64,
    /// What happened then. It is empty for another user's process.
    pub detail: String,
}
