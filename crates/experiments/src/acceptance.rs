//! How many random task sets each schedulability test accepts.

use crate::Baseline;
use crate::study::{Study, Sweep, Test, verdicts};
use gpuprio_analysis::Invalid;
use rayon::prelude::*;

/// The result of one sweep of one study.
#[derive(Debug)]
pub struct Acceptance {
    /// Who has competed.
    pub study: Study,
    /// What was varied.
    pub sweep: Sweep,
    /// For each test, the percentage of sets that it accepts at each of the sweep's values.
    pub curves: Vec<(Test, Vec<f64>)>,
}

impl Acceptance {
    /// The curves of the study with the safe bounds, or with the paper's.
    pub fn of(&self, is_safe: bool) -> impl Iterator<Item = &(Test, Vec<f64>)> {
        let tests = self.study.tests(is_safe).into_iter();
        tests.filter_map(|test| self.curves.iter().find(|(other, _)| *other == test))
    }

    /// By how many points the best of our variants leads the best lock at most, and at which value.
    pub fn lead(&self, is_safe: bool) -> Option<(f64, f64)> {
        let best = |point: usize, is_among: fn(&Test) -> bool| {
            let curves = self.of(is_safe).filter(|(test, _)| is_among(test));
            curves.map(|(_, curve)| curve[point]).reduce(f64::max)
        };
        let leads = self.sweep.values().into_iter().enumerate().filter_map(|(point, value)| {
            let ours = best(point, |test| matches!(test, Test::Assigned(..)))?;
            let locks = best(point, |test| {
                matches!(test, Test::Baseline(Baseline::Mpcp | Baseline::Fmlp, _))
            })?;
            Some((ours - locks, value))
        });
        leads.max_by(|a, b| a.0.total_cmp(&b.0))
    }
}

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
    let mut curves: Vec<_> = tests.iter().map(|test| (*test, Vec::new())).collect();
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
    Ok(Acceptance { study, sweep, curves })
}
