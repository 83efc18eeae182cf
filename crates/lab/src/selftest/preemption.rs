//! How finely the GPU preempts a kernel: as the driver says, and as observed.

use super::assumption::{Claim, Outcome, Step, Stop, millis};
use super::bench::{Bench, listing};
use super::order::{Order, Work};
use super::worker::Worker;
use gpuprio_core::Preemption;
use serde::Serialize;
use std::time::Duration;

pub const ANYWHERE: Claim =
    Claim::desirable("preemption", "a kernel can be preempted in the middle of a block");
pub const AS_REPORTED: Claim =
    Claim::desirable("reported_mode", "the GPU preempts in the mode that the driver reports");

/// Far longer than any delay that passes, and yet shorter than the 100 ms after
/// which the driver gives up a preemption.
const HOG_KERNEL: Duration = Duration::from_millis(90);
pub const LONG_BLOCK: Work = Work::one_block(HOG_KERNEL);
/// It fits into one time slice, so it needs no priority to get past a hog that can be preempted.
const SHORT_JOB: Work = Work::one_block(Duration::from_micros(500));
const JOBS: u32 = 7;
/// Far more blocks than any Jetson runs at once.
const SAMPLE_GRID: Work =
    Work { kernels: 1, blocks: 16384, block_time: Duration::from_micros(250) };

/// The preemption mode of a CUDA program.
#[derive(Clone, Debug, Default, Serialize)]
pub struct PreemptionModes {
    /// What the driver says, if the backend can ask it.
    pub reported: Option<Preemption>,
    /// What follows from the hogs that were stopped.
    pub observed: Option<Preemption>,
}

impl PreemptionModes {
    pub(super) fn compare(&self) -> Outcome {
        let Some(observed) = self.observed.map(Preemption::acronym) else {
            return Stop::untried("no mode was observed");
        };
        let Some(reported) = self.reported.map(Preemption::acronym) else {
            return Stop::untried("the backend has learnt no mode from the driver");
        };
        let finding = format!("the driver reports {reported}, and {observed} was observed");
        if reported == observed { Ok(finding) } else { Stop::fails(finding) }
    }
}

#[derive(Clone)]
pub struct Observation {
    pub mode: Preemption,
    /// The hog of many short blocks, as it fits this GPU.
    pub grid: Work,
    reported: Option<Preemption>,
    beside_block: Duration,
    beside_grid: Duration,
}

impl Observation {
    pub fn preemption(&self) -> PreemptionModes {
        PreemptionModes { reported: self.reported, observed: Some(self.mode) }
    }

    pub fn judge(&self) -> Outcome {
        let seen = format!(
            "a short job took {} beside one long block, and {} beside many short ones",
            millis(self.beside_block),
            millis(self.beside_grid)
        );
        match self.mode {
            Preemption::Cilp => Ok(seen),
            Preemption::Cta => Stop::fails(format!(
                "{seen}\nunder CTA each block runs to its end: add the longest block of any \
                 lower priority to ε"
            )),
            Preemption::Wfi => {
                Stop::fails(format!("{seen}\nunder WFI each kernel runs to its end"))
            }
        }
    }
}

/// A grid of short blocks that takes as long as [`LONG_BLOCK`]. How many blocks
/// run at once differs from GPU to GPU.
fn fit_grid(probe: &mut Worker) -> Step<Work> {
    let mut shortest = Duration::MAX;
    for _ in 0..3 {
        shortest = shortest.min(probe.obey(Order::Run(SAMPLE_GRID))?.length());
    }
    let scale = HOG_KERNEL.div_duration_f64(shortest);
    Ok(Work { blocks: (f64::from(SAMPLE_GRID.blocks) * scale).ceil() as u32, ..SAMPLE_GRID })
}

/// The median response of a short job beside a hog, and the hog's reported mode.
fn beside(bench: &Bench, probe: &mut Worker, work: Work) -> Step<(Duration, Option<Preemption>)> {
    let mut hog = bench.without_interposer("selftest-hog")?;
    hog.send(Order::Repeat(work))?;
    let median = bench.time_jobs(probe, SHORT_JOB, JOBS)?.percentile(50);
    hog.check_repeats()?;
    let reported = listing(&bench.status()?, &hog).and_then(|hog| hog.preemption);
    Ok((median, reported))
}

/// Each job starts soon after the hog's kernel has, so a kernel that cannot be
/// stopped delays it by most of its length.
fn was_stopped(response: Duration) -> bool {
    response < HOG_KERNEL / 2
}

fn run_hogs(bench: &Bench) -> Step<Observation> {
    let mut probe = bench.urgent("selftest-probe")?;
    let grid = fit_grid(&mut probe)?;
    let (beside_block, reported) = beside(bench, &mut probe, LONG_BLOCK)?;
    let (beside_grid, _) = beside(bench, &mut probe, grid)?;
    let mode = if was_stopped(beside_block) {
        Preemption::Cilp
    } else if was_stopped(beside_grid) {
        Preemption::Cta
    } else {
        Preemption::Wfi
    };
    Ok(Observation { mode, grid, reported, beside_block, beside_grid })
}

/// A worker that fails says nothing of the mode.
pub fn observe(bench: &Bench) -> Step<Observation> {
    run_hogs(bench).map_err(Stop::in_preparation)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_driver_that_reports_another_mode_is_found_out() {
        let preemption =
            PreemptionModes { reported: Some(Preemption::Cilp), observed: Some(Preemption::Cta) };
        let Err(Stop::Fails(finding)) = preemption.compare() else { panic!("it must fail") };
        assert_eq!(finding, "the driver reports CILP, and CTA was observed");
    }
}
