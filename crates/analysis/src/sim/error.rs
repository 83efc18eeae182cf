//! Why a set or a scenario cannot be simulated.

use crate::Invalid;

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
