//! Attempts to break the safe bound, on random task sets.

mod sets;
mod trial;
mod wide_sets;

pub use sets::small_set;
pub use trial::{HuntTrial, SCHEDULES_PER_TRIAL, Violation, trial};

use gpuprio_analysis::Term;
use gpuprio_analysis::sim::SimError;
use rayon::prelude::*;

/// How many task sets are tried side by side.
const BATCH: u64 = 256;

/// What a hunt has found.
#[derive(Debug, Default)]
pub struct HuntResult {
    /// How many schedules it has simulated.
    pub schedules: u64,
    /// How many task sets it has tried.
    pub sets: u64,
    /// The sets whose hunted task came within 1% of its bound.
    pub tight: u64,
    /// The schedule at which it stopped.
    pub violation: Option<Violation>,
}

/// Simulates about so many `schedules`, unless one exceeds the bound `without` that
/// term. Now and then, `on_progress` gets their number so far. The result does not
/// depend on the number of threads.
pub fn run(
    schedules: u64,
    seed: u32,
    without: Option<Term>,
    on_progress: impl Fn(u64),
) -> Result<HuntResult, SimError> {
    let mut tally = HuntResult::default();
    while tally.schedules < schedules {
        let sets = (schedules - tally.schedules).div_ceil(SCHEDULES_PER_TRIAL).min(BATCH);
        let batch = (tally.sets..tally.sets + sets).into_par_iter();
        let trials = batch.map(|set| trial(u64::from(seed) << 32 | set, without));
        for trial in trials.collect::<Result<Vec<_>, _>>()? {
            tally.schedules += trial.schedules;
            tally.tight += u64::from(trial.closest >= 0.99);
            tally.sets += 1;
            if trial.violation.is_some() {
                return Ok(HuntResult { violation: trial.violation, ..tally });
            }
        }
        on_progress(tally.schedules);
    }
    Ok(tally)
}
