//! The self-test: one kernel alone, then beside a hog without and with priority.

use crate::workload::{Priorities, Responses, Runner, Task};
use crate::{Error, Result, machine};
use gpuprio_daemon::Backend;
use gpuprio_protocol::status::{Process, State};
use serde::Serialize;
use std::time::Duration;

/// The length of the kernel whose responses are measured.
pub const KERNEL: Duration = Duration::from_millis(20);
const PERIOD: Duration = Duration::from_millis(97);
const LENGTH: Duration = Duration::from_millis(1400);
/// Far longer than any delay that passes.
const HOG_KERNEL: Duration = Duration::from_millis(200);
/// A backend that cannot stop a kernel is shown to hold launches back instead.
const GATED_HOG_KERNEL: Duration = Duration::from_millis(1);

/// What the self-test has found.
#[derive(Debug, Serialize)]
pub struct Report {
    /// Priority has its effect, and nobody is left parked.
    pub passed: bool,
    /// The GPU is an emulated one.
    pub emulated: bool,
    /// The name of the daemon's backend.
    pub backend: String,
    /// CUDA started while the daemon held the `sched` node, where it has one.
    pub cuda_starts: bool,
    /// `None` unless CUDA starts.
    #[serde(flatten)]
    pub figures: Option<Figures>,
    /// Afterwards, nobody is parked on the test's account.
    pub unparked: bool,
}

/// What was measured. Responses are medians.
#[derive(Debug, Serialize)]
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
    /// The mean time of one update of the runlist.
    pub epsilon_us: u64,
    /// That delay is too short to come from time slices.
    pub preempts: bool,
}

fn probe() -> Task {
    Task {
        name: "selftest-probe".into(),
        gpu_time: KERNEL,
        period: PERIOD,
        priority: 90,
        interposed: true,
        ..Task::default()
    }
}

/// A backend that this version does not know is expected to preempt any program.
fn hog(backend: Option<&Backend>) -> Task {
    let preempts = backend.is_none_or(|backend| backend.preempts);
    Task {
        name: "selftest-hog".into(),
        gpu_time: if preempts { HOG_KERNEL } else { GATED_HOG_KERNEL },
        interposed: backend.is_some_and(|backend| backend.needs_interposer),
        ..Task::default()
    }
}

/// Runs `tasks`, and returns the responses of the first.
fn responses(runner: &Runner, tasks: &[Task], priorities: Priorities) -> Result<Responses> {
    let mut group = runner.spawn(tasks, priorities)?;
    group.start(LENGTH)?;
    Ok(group.finish()?.swap_remove(0))
}

fn measure(runner: &Runner, hog: Task) -> Result<Figures> {
    let both = [probe(), hog];
    let alone_us = responses(runner, &[probe()], Priorities::Off)?.percentile_us(50);
    let time_sliced_us = responses(runner, &both, Priorities::Off)?.percentile_us(50);
    let before = runner.client().status()?.updates;
    let prioritised = responses(runner, &both, Priorities::Own)?;
    let after = runner.client().status()?.updates;

    let updates = after.count.saturating_sub(before.count);
    let prioritised_us = prioritised.percentile_us(50);
    let delay = prioritised_us.saturating_sub(alone_us);
    Ok(Figures {
        alone_us,
        time_sliced_us,
        prioritised_us,
        preemption_delay_us: delay,
        worst_preemption_delay_us: prioritised.percentile_us(100).saturating_sub(alone_us),
        epsilon_us: after.total_ns.saturating_sub(before.total_ns) / updates.max(1) / 1000,
        // Sharing by time slices would at least double the response.
        preempts: updates > 0 && 2 * delay < alone_us.min(time_sliced_us.saturating_sub(alone_us)),
    })
}

fn cuda_starts(runner: &Runner) -> Result<bool> {
    match runner.spawn(&[probe()], Priorities::Off) {
        Ok(_) => Ok(true),
        Err(Error::TaskEnded(_)) => Ok(false),
        Err(other) => Err(other),
    }
}

/// Whoever else holds the GPU has the right to park others.
fn is_left_unparked(processes: &[Process]) -> bool {
    let is_held =
        processes.iter().any(|process| process.state == State::Running && process.priority > 0);
    is_held || processes.iter().all(|process| process.state != State::Parked)
}

/// Tests the daemon that is there, or else one of our own.
pub fn run() -> Result<Report> {
    let mut runner = Runner::new(None)?;
    runner.ensure_daemon()?;
    let backend = runner.client().status()?.backend;
    let cuda_starts = cuda_starts(&runner)?;
    let hog = hog(Backend::named(&backend));
    let figures = if cuda_starts { Some(measure(&runner, hog)?) } else { None };
    let unparked = is_left_unparked(&runner.client().status()?.processes);
    let passed = unparked && figures.as_ref().is_some_and(|figures| figures.preempts);
    Ok(Report { passed, emulated: machine::is_emulated(), backend, cuda_starts, figures, unparked })
}
