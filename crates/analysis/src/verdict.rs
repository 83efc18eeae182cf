//! All that the analysis says about a task set.

use crate::{Invalid, Method, Obstacle, Policy, Report, TaskSet, analyze, obstacle};
use std::time::Duration;

/// The result of [`judge`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Verdict {
    /// Each task's bound, and the limits that can be reached.
    pub report: Report,
    /// With any of these, no task that waits for the GPU has a safe bound.
    pub obstacles: Vec<Obstacle>,
    /// The latency of each chain, if it has a bound. That may exceed its deadline.
    pub chains: Vec<Option<Duration>>,
    /// Whether every task and every chain keeps its deadline, and no limit can be reached.
    pub is_schedulable: bool,
}

/// Like [`analyze`], with the chains.
pub fn judge(set: &TaskSet, policy: Policy, method: Method) -> Result<Verdict, Invalid> {
    let report = analyze(set, policy, method)?;
    let response = |task: usize| set.tasks[task].assumed_response().or(report.tasks[task].bound());
    let chains: Vec<_> = set.chains.iter().map(|chain| chain.latency(set, response)).collect();
    let do_chains_hold = set.chains.iter().zip(&chains).all(|(chain, time)| chain.holds(*time));
    Ok(Verdict {
        obstacles: if method == Method::Safe { obstacle::find(set, policy) } else { Vec::new() },
        is_schedulable: report.is_schedulable() && do_chains_hold,
        report,
        chains,
    })
}
