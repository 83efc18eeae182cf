//! The responses of one kernel: alone, then beside a hog without and with priority.

use super::assumption::{Outcome, Step, Stop, millis};
use super::bench::{Bench, URGENT, listing};
use super::order::{Order, Work};
use super::worker::Worker;
use crate::workload::Responses;
use gpuprio_protocol::status::State;
use serde::Serialize;
use std::time::Duration;

/// The length of the kernel whose responses are measured.
pub const KERNEL: Duration = Duration::from_millis(20);
const JOB: Work = Work::one_block(KERNEL);
/// Far longer than any delay that passes, and yet shorter than the 100 ms after
/// which the driver gives up a preemption.
pub const HOG_KERNEL: Duration = Duration::from_millis(90);
pub const LONG_BLOCK: Work = Work::one_block(HOG_KERNEL);
/// A backend that cannot stop a kernel is shown to hold launches back instead.
const GATED_HOG: Work = Work::one_block(Duration::from_millis(1));
const JOBS_FOR_A_MEDIAN: u32 = 9;
const JOBS_FOR_THE_LONGEST: u32 = 24;
/// The pause before a job lets the hog get back onto the GPU.
const LEAST_PAUSE: Duration = Duration::from_millis(8);
/// Pauses differ by this, so that jobs meet the hog at all points of a time slice.
const PAUSE_STEP: Duration = Duration::from_micros(173);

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
    /// response with priority, less the kernel. So it includes the task's wake-up.
    pub epsilon_us: u64,
    /// The median of those times.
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
                "a {} ms kernel takes {} alone, {} beside a hog, and {} with priority",
                KERNEL.as_millis(),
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

/// Runs `job` several times. Each starts when the update after the last has ended.
pub fn time_jobs(bench: &Bench, probe: &mut Worker, job: Work, count: u32) -> Step<Responses> {
    let mut responses = Vec::new();
    for index in 0..count {
        bench.await_status("the probe's segment did not end with its work", |status| {
            listing(status, probe).is_none_or(|probe| probe.state != State::Running)
        })?;
        std::thread::sleep(LEAST_PAUSE + PAUSE_STEP * index);
        responses.push(probe.obey(Order::Run(job))?.length());
    }
    responses.sort_unstable();
    Ok(Responses(responses))
}

/// Times the probe's jobs beside a hog.
fn beside(bench: &Bench, probe: &mut Worker, hog_work: Work, count: u32) -> Step<Responses> {
    let mut hog = bench.background("selftest-hog")?;
    hog.send(Order::Repeat(hog_work))?;
    let responses = time_jobs(bench, probe, JOB, count)?;
    hog.check_repeats()?;
    Ok(responses)
}

/// `stoppable` are the hogs that the GPU is known to stop. With none, one long block is used.
pub fn measure(bench: &Bench, stoppable: &[Work]) -> Step<Figures> {
    let hogs = match stoppable {
        _ if !bench.preempts => &[GATED_HOG],
        [] => &[LONG_BLOCK],
        hogs => hogs,
    };
    let mut probe = bench.urgent("selftest-probe")?;
    bench.set_priority(&probe, 0)?;
    let alone_us = time_jobs(bench, &mut probe, JOB, JOBS_FOR_A_MEDIAN)?.percentile_us(50);
    let time_sliced_us = beside(bench, &mut probe, hogs[0], JOBS_FOR_A_MEDIAN)?.percentile_us(50);

    bench.set_priority(&probe, URGENT)?;
    let before = bench.status()?.updates;
    let mut prioritised_us = 0;
    let mut longest_us = 0;
    for hog in hogs {
        let responses = beside(bench, &mut probe, *hog, JOBS_FOR_THE_LONGEST)?;
        prioritised_us = prioritised_us.max(responses.percentile_us(50));
        longest_us = longest_us.max(responses.percentile_us(100));
    }
    let after = bench.status()?.updates;

    let updates = after.count.saturating_sub(before.count);
    let delay = prioritised_us.saturating_sub(alone_us);
    let kernel_us = KERNEL.as_micros() as u64;
    Ok(Figures {
        alone_us,
        time_sliced_us,
        prioritised_us,
        preemption_delay_us: delay,
        worst_preemption_delay_us: longest_us.saturating_sub(alone_us),
        epsilon_us: longest_us.saturating_sub(kernel_us),
        median_epsilon_us: prioritised_us.saturating_sub(kernel_us),
        mean_update_us: after.total_ns.saturating_sub(before.total_ns) / updates.max(1) / 1000,
        // Sharing by time slices would at least double the response.
        preempts: updates > 0 && 2 * delay < alone_us.min(time_sliced_us.saturating_sub(alone_us)),
    })
}
