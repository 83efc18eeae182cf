//! A discrete-event simulator of the model. Who is parked is decided by
//! [`gpuprio_policy::Scheduler`], as in the daemon.

mod climb;
mod core;
mod daemon;
mod error;
mod gpu;
mod machine;
mod overhead;
mod scenario;
mod schedule;
mod thread;

pub use climb::{Climb, worst_scenario};
pub use error::SimError;
pub use scenario::{Pace, PlannedJob, Scenario};
pub use schedule::{Schedule, Stretch, StretchKind};

use crate::{TaskSet, Variant};
use machine::SimMachine;

/// Runs every job of `scenario` to its end.
pub fn simulate(
    set: &TaskSet,
    variant: Variant,
    scenario: &Scenario,
) -> Result<Schedule, SimError> {
    let mut machine = SimMachine::new(set, variant)?;
    if !scenario.fits(set) {
        return Err(SimError::Scenario);
    }
    machine.spans = Some(Vec::new());
    machine.run(scenario)?;
    Ok(machine.schedule())
}
