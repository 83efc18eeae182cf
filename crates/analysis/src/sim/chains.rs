//! When each job of a schedule came, and how long the chains took.

use super::{Scenario, Schedule};
use crate::{Chain, TaskSet};
use std::time::Duration;

impl Schedule {
    /// The release of each job of the task with this index, in the `scenario` that led to this.
    pub fn releases(&self, set: &TaskSet, scenario: &Scenario, task: usize) -> Vec<Duration> {
        let stated = scenario.jobs[task].iter().map(|job| job.release);
        let Some(before) = set.tasks[task].after else { return stated.collect() };
        let mut latest = Duration::ZERO;
        let in_order = |(end, delay): (Duration, Duration)| {
            latest = latest.max(end + delay);
            latest
        };
        self.ends(set, scenario, before).into_iter().zip(stated).map(in_order).collect()
    }

    fn ends(&self, set: &TaskSet, scenario: &Scenario, task: usize) -> Vec<Duration> {
        let jobs = self.releases(set, scenario, task).into_iter().zip(&self.responses[task]);
        jobs.map(|(release, response)| release + *response).collect()
    }

    /// The longest latency of `chain`. Data that waits for a task which skips a period does
    /// not count, since a chain assumes that none does.
    pub fn worst_latency(
        &self,
        set: &TaskSet,
        scenario: &Scenario,
        chain: &Chain,
    ) -> Option<Duration> {
        let starts = self.releases(set, scenario, chain.tasks[0]);
        let ends = self.ends(set, scenario, chain.tasks[0]);
        // Each has its start, and the number and the end of the job that has it.
        let mut data: Vec<_> = starts.into_iter().zip(ends.into_iter().enumerate()).collect();
        for pair in chain.tasks.windows(2) {
            let task = &set.tasks[pair[1]];
            let releases = self.releases(set, scenario, pair[1]);
            let ends = self.ends(set, scenario, pair[1]);
            let taker = |job, ready: Duration| {
                if task.after == Some(pair[0]) {
                    return Some(job);
                }
                let next = releases.partition_point(|release| *release < ready);
                (*releases.get(next)? - ready <= task.period + task.jitter).then_some(next)
            };
            let pass_on = |(start, (job, ready))| {
                let job = taker(job, ready)?;
                Some((start, (job, *ends.get(job)?)))
            };
            data = data.into_iter().filter_map(pass_on).collect();
        }
        data.into_iter().map(|(start, (_, end))| end - start).max()
    }
}
