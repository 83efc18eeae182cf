//! The demo's results, beside the bounds.

use super::bounds::{self, EPSILON};
use super::{Comparison, Scenario};
use crate::workload::{Responses, Task};
use crate::{Result, machine};
use gpuprio_daemon::Backend;
use serde::Serialize;

/// The results of both runs.
#[derive(Debug, Serialize)]
pub struct Report {
    /// The GPU is an emulated one.
    pub emulated: bool,
    /// The name of the daemon's backend.
    pub backend: String,
    /// The name of the scenario's policy.
    pub policy: &'static str,
    /// The length of each run.
    pub seconds: f64,
    /// In the scenario's order.
    pub tasks: Vec<Outcome>,
    /// What the reader should know about the figures.
    pub notes: Vec<String>,
}

/// One task's results.
#[derive(Debug, Serialize)]
pub struct Outcome {
    /// Its name.
    pub name: String,
    /// Zero is best effort.
    pub priority: u8,
    /// Its period.
    pub deadline_us: u64,
    /// The safe bound on its response under gpuprio, if it has one.
    pub bound_us: Option<u64>,
    /// Its worst response under gpuprio was longer.
    pub over_bound: bool,
    /// Without GPU priorities.
    pub unmanaged: Figures,
    /// With them.
    pub managed: Figures,
}

/// One task's results in one run.
#[derive(Debug, Serialize)]
pub struct Figures {
    /// How many jobs it finished.
    pub jobs: usize,
    /// Its throughput.
    pub jobs_per_second: f64,
    /// Its median response.
    pub median_us: u64,
    /// The 99th percentile of its responses.
    pub p99_us: u64,
    /// Its longest response.
    pub worst_us: u64,
    /// How many jobs were late. A best-effort task has no deadline.
    pub misses: Option<usize>,
}

impl Figures {
    fn new(task: &Task, responses: &Responses, seconds: f64) -> Self {
        let jobs = responses.0.len();
        let late = responses.0.iter().filter(|time| **time > task.period).count();
        Self {
            jobs,
            jobs_per_second: jobs as f64 / seconds,
            median_us: responses.percentile_us(50),
            p99_us: responses.percentile_us(99),
            worst_us: responses.percentile_us(100),
            misses: if task.priority > 0 { Some(late) } else { None },
        }
    }
}

fn why_over_bound(comparison: &Comparison) -> &'static str {
    let has_bound =
        Backend::named(&comparison.daemon.backend).is_some_and(|backend| backend.has_bound);
    if !comparison.managed.is_real_time {
        "it holds only under SCHED_FIFO"
    } else if !has_bound {
        "it is that of the nvgpu backend"
    } else {
        "this machine is noisy"
    }
}

fn notes(scenario: &Scenario, comparison: &Comparison, tasks: &[Outcome]) -> Vec<String> {
    let mut notes = vec![format!("The bounds are `gpuprio analyze`'s, with ε = {EPSILON:?}.")];
    if tasks.iter().any(|task| task.priority > 0 && task.bound_us.is_none()) {
        notes.push("A real-time task without one has no guarantee on these cores.".into());
    }
    if tasks.iter().any(|task| task.over_bound) {
        notes.push(format!("! marks a response over its bound: {}.", why_over_bound(comparison)));
        let stolen = comparison.managed.stolen;
        if !stolen.is_zero() {
            notes.push(format!("A hypervisor took {stolen:?} from the cores during that run."));
        }
    }
    notes.extend_from_slice(&scenario.notes);
    if !(comparison.unmanaged.is_real_time && comparison.managed.is_real_time) {
        notes.push(
            "SCHED_FIFO is not allowed here, so nice values order the tasks on the CPU.".into(),
        );
    }
    notes
}

impl Report {
    /// `comparison` must be of this `scenario`.
    pub fn new(scenario: &Scenario, comparison: &Comparison) -> Result<Self> {
        let seconds = comparison.length.as_secs_f64();
        let bounds = bounds::of(scenario, &comparison.daemon)?;
        let mut tasks = Vec::new();
        for (index, task) in scenario.tasks.iter().enumerate() {
            let managed = Figures::new(task, &comparison.managed.responses[index], seconds);
            let bound_us = bounds[index].map(|bound| bound.as_micros() as u64);
            tasks.push(Outcome {
                name: task.name.clone(),
                priority: task.priority,
                deadline_us: task.period.as_micros() as u64,
                bound_us,
                over_bound: bound_us.is_some_and(|bound| managed.worst_us > bound),
                unmanaged: Figures::new(task, &comparison.unmanaged.responses[index], seconds),
                managed,
            });
        }
        Ok(Self {
            emulated: machine::is_emulated(),
            backend: comparison.daemon.backend.clone(),
            policy: scenario.policy.name(),
            seconds,
            notes: notes(scenario, comparison, &tasks),
            tasks,
        })
    }
}
