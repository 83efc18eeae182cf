//! Where a running system departs from a task set.

mod binding;
mod snapshot;
mod state;
mod timing;

pub use snapshot::{SeenProcess, SeenThread, Snapshot};

use crate::timeline::Timeline;
use crate::{Stalls, segments};
use binding::Bindings;
use gpuprio_analysis::{Invalid, Method, Policy, TaskSet, analyze, assign};
use gpuprio_protocol::status::Status;
use gpuprio_taskset::TaskFile;
use std::time::Duration;

/// Events are kept for a few periods, but within these limits.
const SHORTEST_MEMORY: Duration = Duration::from_secs(2);
const LONGEST_MEMORY: Duration = Duration::from_secs(20);

/// What the bounds rest on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs, reason = "their names say it")]
pub enum Assumption {
    Platform,
    Running,
    Priority,
    Core,
    Device,
    Arrivals,
    GpuTime,
    Wait,
    IdleHolding,
    Throttle,
    Unlisted,
    Response,
}

impl Assumption {
    /// Its name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Platform => "platform",
            Self::Running => "running",
            Self::Priority => "priority",
            Self::Core => "core",
            Self::Device => "device",
            Self::Arrivals => "arrivals",
            Self::GpuTime => "GPU time",
            Self::Wait => "wait",
            Self::IdleHolding => "idle holding",
            Self::Throttle => "throttle",
            Self::Unlisted => "unlisted holder",
            Self::Response => "GPU response",
        }
    }
}

/// One assumption that does not hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Departure {
    /// The task's name, unless it is about all of them.
    pub task: Option<String>,
    /// Which.
    pub assumption: Assumption,
    /// What was seen instead.
    pub detail: String,
}

impl Departure {
    /// Whether the two are about the same.
    pub fn is_like(&self, other: &Self) -> bool {
        self.task == other.task && self.assumption == other.assumption
    }
}

/// The task set with one choice of GPU priorities, and its bounds.
struct Variant {
    set: TaskSet,
    bounds: Vec<Option<Duration>>,
}

impl Variant {
    fn new(set: TaskSet, policy: Policy) -> Result<Self, Invalid> {
        let report = analyze(&set, policy, Method::Safe)?;
        Ok(Self { bounds: report.tasks.iter().map(|task| task.bound()).collect(), set })
    }
}

/// Compares one look after another with a task set.
pub struct Verifier<'a> {
    file: &'a TaskFile,
    policy: Policy,
    /// The file's GPU priorities and those that `--assign` finds. Either may be in force.
    variants: Vec<Variant>,
    /// What the last look showed. A state counts once it has been seen twice in a row.
    suspicions: Vec<Departure>,
    last_status: Option<Status>,
}

impl<'a> Verifier<'a> {
    /// Fails if the set is not valid with any GPU priorities.
    pub fn new(file: &'a TaskFile, policy: Policy) -> Result<Self, Invalid> {
        let assigned = Variant::new(assign(&file.set, policy, Method::Safe)?, policy)?;
        let given = Variant::new(file.set.clone(), policy).ok();
        let variants = given.into_iter().chain([assigned]).collect();
        Ok(Self { file, policy, variants, suspicions: Vec::new(), last_status: None })
    }

    /// How much of the past [`Self::check`] needs.
    pub fn memory(&self) -> Duration {
        let users = self.file.set.tasks.iter().filter(|task| task.uses_gpu());
        let longest = users.map(|task| task.period).max().unwrap_or_default();
        (8 * longest).clamp(SHORTEST_MEMORY, LONGEST_MEMORY)
    }

    /// Whether a process that does not use the GPU may be one of the tasks.
    pub fn is_task(&self, process: &SeenProcess) -> bool {
        (0..self.file.set.tasks.len()).any(|task| binding::fits(self.file, task, process))
    }

    /// The departures that stand now.
    pub fn check(
        &mut self,
        snapshot: &Snapshot,
        timeline: &Timeline,
        stalls: &Stalls,
    ) -> Vec<Departure> {
        let segments = segments::by_process(timeline, stalls);
        let bindings = Bindings::new(self.file, snapshot, timeline, &segments);
        let of_variant =
            |variant: &Variant| state::departures(&variant.set, self.policy, snapshot, &bindings);
        let states = self.variants.iter().map(|variant| (variant, of_variant(variant)));
        let Some((variant, seen)) = states.min_by_key(|(_, seen)| seen.len()) else {
            return Vec::new();
        };
        let before = std::mem::replace(&mut self.suspicions, seen.clone());
        let mut departures = seen;
        departures.retain(|departure| before.iter().any(|earlier| earlier.is_like(departure)));
        if let Some(last) = self.last_status.replace(snapshot.status.clone()) {
            departures.extend(state::throttles(&variant.set, &last, &snapshot.status, &bindings));
        }
        let timing = timing::Timing { variant, policy: self.policy, timeline, stalls };
        departures.extend(timing.departures(&bindings));
        departures
    }
}
