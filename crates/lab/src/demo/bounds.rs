//! The safe bounds of the demo's tasks, and which responses the machine's stalls explain.

use crate::Result;
use crate::recorder::stalls::LATENESS;
use crate::workload::Job;
use gpuprio_analysis::{MAX_TIME, Method, Policy, Segment, TaskSet, analyze};
use gpuprio_linux::clock::nanos;
use gpuprio_profile::Stalls;
use gpuprio_protocol::follow::Span;
use std::time::Duration;

/// How long the threads sleep that watch for stalls.
pub const DETECTOR_SLEEP: Duration = Duration::from_millis(1);
/// A shorter stall can go unnoticed.
pub const RESOLUTION: Duration = DETECTOR_SLEEP.saturating_add(LATENESS);

/// What the machine has taken from the tasks.
#[derive(Debug, Default)]
pub struct Disturbances {
    pub stalls: Stalls,
    /// The jobs of all tasks that have met shorter ones.
    pub stalled_jobs: Vec<Job>,
    /// The share of a core that watching for them took.
    pub detector_share: f64,
}

pub struct Bounds<'a> {
    set: &'a TaskSet,
    policy: Policy,
    disturbances: &'a Disturbances,
    /// `None` for a task that has no bound.
    pub of_tasks: Vec<Option<Duration>>,
}

impl<'a> Bounds<'a> {
    pub fn new(set: &'a TaskSet, policy: Policy, disturbances: &'a Disturbances) -> Result<Self> {
        let report = analyze(set, policy, Method::Safe)?;
        let of_tasks = report.tasks.iter().map(|task| task.bound()).collect();
        Ok(Self { set, policy, disturbances, of_tasks })
    }

    /// For how long the machine has stalled during the last of `jobs`, and in the time before
    /// it from which work can be left over.
    fn stalled(&self, jobs: &[Job]) -> Duration {
        let backlog = jobs.windows(2).rev().take_while(|pair| pair[0].finish > pair[1].release);
        let first = jobs[jobs.len() - 1 - backlog.count()];
        let reach = self.of_tasks.iter().flatten().max().copied().unwrap_or_default();
        let start = first.release.saturating_sub(reach);
        let finish = jobs[jobs.len() - 1].finish;
        let Disturbances { stalls, stalled_jobs, detector_share } = self.disturbances;
        let long = Duration::from_nanos(stalls.during(&Span::new(nanos(start), nanos(finish))));
        let beside = stalled_jobs.iter().filter(|job| job.finish > start && job.release < finish);
        let short: Duration = beside.map(|job| job.short_stalls).sum();
        long + short + (finish - first.release).mul_f64(*detector_share) + RESOLUTION
    }

    /// The task's bound if it loses `stalled` once, and everybody else may be that much later.
    fn with_stall(&self, task: usize, stalled: Duration) -> Option<Duration> {
        let mut set = self.set.clone();
        for other in &mut set.tasks {
            other.jitter += stalled;
        }
        let own = &mut set.tasks[task];
        own.segments.push(Segment::cpu(stalled));
        own.deadline = (2 * (own.deadline + stalled)).min(MAX_TIME);
        analyze(&set, self.policy, Method::Safe).ok()?.tasks[task].bound()
    }

    /// How many of the task's jobs exceeded its bound by more than the stalls explain.
    pub fn unexplained(&self, task: usize, jobs: &[Job]) -> usize {
        let Some(bound) = self.of_tasks[task] else { return 0 };
        let is_unexplained = |last: &usize| {
            let response = jobs[*last].response();
            response > bound
                && self
                    .with_stall(task, self.stalled(&jobs[..=*last]))
                    .is_some_and(|it| response > it)
        };
        (0..jobs.len()).filter(is_unexplained).count()
    }

    /// The longest of the responses, if all stalls are taken off each.
    pub fn worst_without_stalls(&self, jobs: &[Job]) -> Duration {
        let net = |last: usize| jobs[last].response().saturating_sub(self.stalled(&jobs[..=last]));
        (0..jobs.len()).map(net).max().unwrap_or_default()
    }
}
