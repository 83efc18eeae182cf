//! How many random task sets each schedulability test accepts.

use gpuprio_analysis::Invalid;
use gpuprio_analysis::study::{Study, Sweep, Test, verdicts};
use rayon::prelude::*;

/// For each test, the percentage of sets that it accepts at each of a sweep's values.
pub type Acceptance = Vec<(Test, Vec<f64>)>;

/// Those with safe bounds, and then the others.
fn all_tests(study: Study) -> Vec<Test> {
    let safe = study.tests(true);
    let others = study.tests(false).into_iter().filter(|test| !safe.contains(test));
    safe.iter().copied().chain(others).collect()
}

/// Draws so many `sets` for each value of the sweep, and calls `on_set` for each.
pub fn run(
    study: Study,
    sweep: Sweep,
    sets: u32,
    seed: u32,
    on_set: impl Fn() + Sync,
) -> Result<Acceptance, Invalid> {
    let tests = all_tests(study);
    let mut curves: Acceptance = tests.iter().map(|test| (*test, Vec::new())).collect();
    for value in sweep.values() {
        let parameters = study.parameters(sweep, value);
        let judge = |number: u32| -> Result<Vec<u32>, Invalid> {
            let set = parameters.generate(u64::from(seed) << 32 | u64::from(number));
            on_set();
            Ok(verdicts(&set, &tests)?.into_iter().map(u32::from).collect())
        };
        let add = |a: Vec<u32>, b: Vec<u32>| Ok(a.iter().zip(b).map(|(a, b)| a + b).collect());
        let judged = (0..sets).into_par_iter().map(judge);
        let accepted = judged.try_reduce(|| vec![0; tests.len()], add)?;
        for ((_, curve), accepted) in curves.iter_mut().zip(accepted) {
            curve.push(100.0 * f64::from(accepted) / f64::from(sets));
        }
    }
    Ok(curves)
}
