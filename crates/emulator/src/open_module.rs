//! How NVIDIA's open kernel module is to behave.

use std::num::NonZeroU32;
use std::time::Duration;
use strum::{EnumString, IntoStaticStr, VariantArray};

/// What the module or its firmware may do, for all that is known. Without a quirk, the
/// emulator gives the answer that its source or most reports suggest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumString, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum Quirk {
    /// A disable succeeds, and the work runs on.
    IgnoresDisable,
    /// The same, until the runlist is restarted.
    NeedsRestart,
    /// A disable leaves a running kernel alone, and only holds back the news of its end.
    HidesEnd,
    /// A disable is not supported.
    RefusesDisable,
    /// Each disable needs an enable of its own.
    CountsDisables,
    /// A client answers only the process that made it, even through a copy of its file.
    ChecksPid,
    /// A client may disable the channels of others.
    ForeignChannels,
    /// CUDA enables its own channels when it destroys a stream.
    OwnerEnables,
    /// Freeing a disabled channel keeps the driver's lock for a second.
    SlowTeardown,
    /// Allocating or freeing the GPU's memory keeps the driver's lock for 20 ms.
    SlowMemory,
    /// Work that has been disabled for 5 s is dropped.
    Watchdog,
    /// CUDA picks its handles from another range, with wide gaps.
    FarHandles,
    /// Calls on different GPUs do not wait for each other. In the source they do.
    SeparateLocks,
    /// The last GPU is divided by MIG, and so does not list its users.
    Mig,
    /// Beside the GPUs there is a display chip, which refuses their controls.
    DisplayChip,
    /// The controls that ask about handles are not supported, as under gVisor.
    Sandbox,
    /// After a list of channels has failed, so does the next question about one of them.
    FailsQuestions,
    /// The module calls itself the proprietary one.
    ClosedModule,
    /// The last GPU has the classes of a Volta.
    BeforeTuring,
}

/// The module, and the GPUs under it. The default costs were published for an L40S.
#[derive(Clone, Debug)]
pub struct OpenModule {
    /// How many GPUs there are, from 1 to [`Self::MOST_GPUS`].
    pub gpus: usize,
    /// What it says that its version is.
    pub version: String,
    /// How long a disable takes. The GPU stands still meanwhile.
    pub disable: Duration,
    /// How long an enable takes.
    pub enable: Duration,
    /// One in so many of those calls is slow.
    pub slow_every: NonZeroU32,
    /// How long the slow calls take, in turn.
    pub slow_calls: Vec<Duration>,
    /// Where it departs from the likeliest behaviour.
    pub quirks: Vec<Quirk>,
}

impl OpenModule {
    /// The most GPUs that can be emulated.
    pub const MOST_GPUS: usize = gpuprio_emulator_wire::gpus::MOST;

    /// Whether it has this quirk.
    pub fn has(&self, quirk: Quirk) -> bool {
        self.quirks.contains(&quirk)
    }

    /// How it names itself in procfs.
    pub(crate) fn banner(&self) -> String {
        let kind = match self.has(Quirk::ClosedModule) {
            true => "x86_64 Kernel Module",
            false => "Open Kernel Module for x86_64",
        };
        format!("NVRM version: NVIDIA UNIX {kind}  {}\n", self.version)
    }
}

impl Default for OpenModule {
    fn default() -> Self {
        Self {
            gpus: 1,
            version: "580.95.05".into(),
            disable: Duration::from_micros(400),
            enable: Duration::from_micros(320),
            slow_every: const { NonZeroU32::new(40_000 / 3).unwrap() },
            slow_calls: [12, 60, 190].map(Duration::from_millis).into(),
            quirks: Vec::new(),
        }
    }
}
