//! A discrete-event simulator of the model. Who is parked is decided by
//! [`gpuprio_policy::Scheduler`], as in the daemon.

mod chains;
mod core;
mod daemon;
mod gpu;
mod machine;
mod overhead;
mod scenario;
mod thread;

pub use scenario::{Pace, PlannedJob, Scenario};

use crate::fixed_point::Nanos;
use crate::{Invalid, TaskSet, Variant};
pub(crate) use machine::Machine;
use std::time::Duration;

/// No schedule goes on beyond this, so no sum of times overflows.
const END: Nanos = 1 << 62;
const NEVER: Nanos = Nanos::MAX;

/// Why there is no schedule.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SimError {
    /// The set is not valid.
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// The policy has too few priorities.
    #[error(
        "the daemon has only 99 priorities, and the simulator takes 8 GPU threads of a process"
    )]
    TooManyPriorities,
    /// The schedule is too long.
    #[error("the schedule has too many events: simulate less time, or fewer tasks and launches")]
    TooLong,
    /// The scenario does not fit the set.
    #[error("a scenario needs a list of jobs for each task, a period apart but for its jitter")]
    Scenario,
}

/// What goes on during a [`Stretch`]. A number is a task's index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StretchKind {
    /// The task works on its CPU.
    Cpu(usize),
    /// The GPU works for the task.
    Gpu(usize),
    /// The task has work in flight, which stands still.
    Waiting(usize),
    /// The daemon updates the runlist.
    Update,
}

/// A stretch of a schedule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stretch {
    /// What goes on.
    pub activity: StretchKind,
    /// From when.
    pub start: Duration,
    /// Until when.
    pub end: Duration,
}

/// What happened in a simulation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Schedule {
    /// For each task, the response of each job.
    pub responses: Vec<Vec<Duration>>,
    /// Whether `rt_runtime` or a budget was reached.
    pub reached_limit: bool,
    /// Who did what when.
    pub spans: Vec<Stretch>,
}

impl Schedule {
    /// The longest response of the task with this index.
    pub fn worst(&self, task: usize) -> Duration {
        self.responses[task].iter().copied().max().unwrap_or_default()
    }
}

/// Runs every job of `scenario` to its end.
pub fn simulate(
    set: &TaskSet,
    variant: Variant,
    scenario: &Scenario,
) -> Result<Schedule, SimError> {
    let mut machine = Machine::new(set, variant)?;
    if !scenario.fits(set) {
        return Err(SimError::Scenario);
    }
    machine.spans = Some(Vec::new());
    machine.run(scenario)?;
    Ok(machine.schedule())
}

fn release_of(job: &PlannedJob) -> Nanos {
    job.release.as_nanos().min(END.into()) as Nanos
}
