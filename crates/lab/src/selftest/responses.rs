//! The responses of one job: alone, then beside a hog without and with priority.

use super::assumption::{Outcome, Step, Stop, millis};
use super::bench::{Bench, URGENT};
use super::order::{Order, Work};
use super::preemption::{LONG_BLOCK, Observation};
use super::worker::Worker;
use crate::workload::Responses;
use gpuprio_core::Preemption;
use serde::Serialize;
use std::time::Duration;

/// The GPU time of the job whose responses are measured.
const JOB_LENGTH: Duration = Duration::from_millis(20);
const WHOLE_JOB: Work = Work::one_block(JOB_LENGTH);
/// Where a block cannot be preempted, time slices would not delay [`WHOLE_JOB`],
/// so priority could make no difference to it.
const SPLIT_JOB: Work = Work { kernels: 20, ..Work::one_block(Duration::from_millis(1)) };
/// A backend that cannot stop a kernel is shown to hold launches back instead.
const GATED_HOG: Work = Work::one_block(Duration::from_millis(1));
const JOBS_FOR_A_MEDIAN: u32 = 9;
const JOBS_FOR_THE_LONGEST: u32 = 24;

/// What was measured. Responses are medians.
#[derive(Clone, Debug, Serialize)]
pub struct Figures {
    /// The response without the hog.
    pub alone_us: u64,
    /// The response beside the hog, without priority.
    pub time_sliced_us: u64,
    /// The response beside the hog, with priority.
    pub prioritised_us: u64,
    /// How much longer that is than the response alone.
    pub preemption_delay_us: u64,
    /// The same for the longest response.
    pub worst_preemption_delay_us: u64,
    /// The longest time from a launch until the GPU works for that task: the longest
    /// response with priority, less its GPU time. So it includes the task's wake-up. Some of
    /// those jobs run beside a process that allocates and frees.
    pub epsilon_us: u64,
    /// The median of those times, without that process.
    pub median_epsilon_us: u64,
    /// The mean time of one update of the runlist, which is a part of ε.
    pub mean_update_us: u64,
    /// The preemption delay is too short to come from time slices.
    pub preempts: bool,
}

impl Figures {
    pub(super) fn judge(&self) -> Outcome {
        let time = |micros| millis(Duration::from_micros(micros));
        let lines = [
            format!(
                "a {} ms job takes {} alone, {} beside a hog, and {} with priority",
                JOB_LENGTH.as_millis(),
                time(self.alone_us),
                time(self.time_sliced_us),
                time(self.prioritised_us)
            ),
            format!(
                "preemption delay: {} in the median, {} at worst",
                time(self.preemption_delay_us),
                time(self.worst_preemption_delay_us)
            ),
            format!(
                "ε, the longest time from a launch until the GPU works for it: {}",
                time(self.epsilon_us)
            ),
            format!(
                "that time is {} in the median, and an update takes {} on average",
                time(self.median_epsilon_us),
                time(self.mean_update_us)
            ),
        ];
        if self.preempts { Ok(lines.join("\n")) } else { Stop::fails(lines.join("\n")) }
    }
}

/// What the probe runs, and beside what.
struct Plan {
    job: Work,
    /// The first also serves for the responses without priority.
    hogs: Vec<Work>,
}

impl Plan {
    /// It has the hogs that the backend can be expected to stop, if there are any.
    fn new(bench: &Bench, observation: Option<&Observation>) -> Self {
        let (job, hogs) = match (bench.preempts, observation.map(|seen| (seen.mode, seen.grid))) {
            (true, Some((Preemption::Cilp, grid))) => (WHOLE_JOB, vec![LONG_BLOCK, grid]),
            (true, Some((Preemption::Cta, grid))) => (SPLIT_JOB, vec![grid]),
            (true, _) => (WHOLE_JOB, vec![LONG_BLOCK]),
            (false, Some((Preemption::Cilp, _))) => (WHOLE_JOB, vec![GATED_HOG]),
            (false, _) => (SPLIT_JOB, vec![GATED_HOG]),
        };
        Self { job, hogs }
    }

    fn beside(&self, bench: &Bench, probe: &mut Worker, work: Work, jobs: u32) -> Step<Responses> {
        let mut hog = bench.background("selftest-hog")?;
        hog.send(Order::Repeat(work))?;
        let responses = bench.time_jobs(probe, self.job, jobs)?;
        hog.check_repeats()?;
        Ok(responses)
    }
}

pub fn measure(bench: &Bench, observation: Option<&Observation>) -> Step<Figures> {
    let plan = Plan::new(bench, observation);
    let mut probe = bench.urgent("selftest-probe")?;
    bench.set_priority(&probe, 0)?;
    let alone_us = bench.time_jobs(&mut probe, plan.job, JOBS_FOR_A_MEDIAN)?.percentile_us(50);
    let time_sliced_us =
        plan.beside(bench, &mut probe, plan.hogs[0], JOBS_FOR_A_MEDIAN)?.percentile_us(50);

    bench.set_priority(&probe, URGENT)?;
    let before = bench.status()?.updates;
    let mut prioritised_us = 0;
    let mut longest_us = 0;
    for hog in &plan.hogs {
        let responses = plan.beside(bench, &mut probe, *hog, JOBS_FOR_THE_LONGEST)?;
        prioritised_us = prioritised_us.max(responses.percentile_us(50));
        longest_us = longest_us.max(responses.percentile_us(100));
    }
    let after = bench.status()?.updates;

    // Each allocation takes a lock of the driver's, which an update may need too.
    let mut allocator = bench.background("selftest-memory")?;
    allocator.send(Order::RepeatAllocation)?;
    let disturbed = plan.beside(bench, &mut probe, plan.hogs[0], JOBS_FOR_THE_LONGEST)?;
    allocator.check_repeats()?;

    let updates = after.count.saturating_sub(before.count);
    let delay = prioritised_us.saturating_sub(alone_us);
    let job_us = JOB_LENGTH.as_micros() as u64;
    Ok(Figures {
        alone_us,
        time_sliced_us,
        prioritised_us,
        preemption_delay_us: delay,
        worst_preemption_delay_us: longest_us.saturating_sub(alone_us),
        epsilon_us: longest_us.max(disturbed.percentile_us(100)).saturating_sub(job_us),
        median_epsilon_us: prioritised_us.saturating_sub(job_us),
        mean_update_us: after.total_ns.saturating_sub(before.total_ns) / updates.max(1) / 1000,
        // Sharing by time slices would at least double the response.
        preempts: updates > 0 && 2 * delay < alone_us.min(time_sliced_us.saturating_sub(alone_us)),
    })
}
