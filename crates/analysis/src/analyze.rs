//! From a task set to its verdict.

use crate::paper::Paper;
use crate::safe::Safe;
use crate::system::System;
use crate::{Finding, Invalid, Method, Outcome, Policy, Report, TaskSet, obstacle};
use std::collections::BTreeMap;

/// The cores and the GPU of which the real-time tasks need more than all.
fn overloads(system: &System<'_>, policy: Policy) -> Vec<Finding> {
    // Rounding must not make a full core an overloaded one.
    const FULL: f64 = 1.0 + 1e-9;
    let mut cores = BTreeMap::<usize, f64>::new();
    let mut gpu = 0.0;
    for task in system.real_time.iter().map(|task| &system.tasks[*task]) {
        let spins = system.set.tasks[task.index].spins(policy);
        let on_core = if spins { task.total() } else { task.on_cpu() };
        *cores.entry(task.core).or_default() += on_core as f64 / task.period as f64;
        gpu += task.gpu as f64 / task.period as f64;
    }
    let mut findings = Vec::new();
    for (cpu, utilisation) in cores {
        if utilisation > FULL {
            findings.push(Finding::OverloadedCore { cpu, utilisation });
        }
    }
    if gpu > FULL {
        findings.push(Finding::OverloadedGpu(gpu));
    }
    findings
}

/// Bounds the response of every task and the latency of every chain, with the priorities as
/// they are.
pub fn analyze(set: &TaskSet, policy: Policy, method: Method) -> Result<Report, Invalid> {
    set.validate()?;
    let mut tasks = vec![Outcome::BestEffort; set.tasks.len()];
    let mut findings = Vec::new();
    for group in set.groups() {
        let system = &System::new(&group.set);
        let (mut outcomes, limits) = if method == Method::Safe {
            Safe::new(system, policy, None).report(&system.levels())
        } else {
            let paper = Paper { system, policy, overlap: method == Method::PaperOverlap };
            (paper.outcomes(&system.levels()), Vec::new())
        };
        for task in group.members {
            std::mem::swap(&mut tasks[task], &mut outcomes[task]);
        }
        findings.extend(overloads(system, policy));
        findings.extend(limits);
    }
    let response = |task: usize| set.tasks[task].assumed_response().or(tasks[task].bound());
    let chains: Vec<_> = set.chains.iter().map(|chain| set.latency(chain, response)).collect();
    let is_fine = |task: &Outcome| matches!(task, Outcome::BestEffort | Outcome::Bounded(_));
    let is_schedulable = findings.is_empty()
        && tasks.iter().all(is_fine)
        && set.chains.iter().zip(&chains).all(|(chain, latency)| chain.holds(*latency));
    let obstacles = if method == Method::Safe { obstacle::find(set, policy) } else { Vec::new() };
    Ok(Report { tasks, chains, findings, obstacles, is_schedulable })
}
