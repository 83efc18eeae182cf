//! From a task set to its verdict.

use crate::equations::Equations;
use crate::system::System;
use crate::{Analysis, Finding, Invalid, TaskOutcome, TaskSet, Variant};
use std::collections::BTreeMap;

/// The cores and the GPU of which the real-time tasks need more than all.
fn overloads(system: &System<'_>, variant: Variant) -> Vec<Finding> {
    // Rounding must not make a full core an overloaded one.
    const FULL: f64 = 1.0 + 1e-9;
    let mut cores = BTreeMap::<usize, f64>::new();
    let mut gpu = 0.0;
    for task in system.real_time.iter().map(|task| &system.tasks[*task]) {
        let spins = system.set.tasks[task.index].spins(variant);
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
pub fn analyze(
    set: &TaskSet,
    variant: Variant,
    equations: impl Equations,
) -> Result<Analysis, Invalid> {
    set.validate()?;
    let mut tasks = vec![TaskOutcome::BestEffort; set.tasks.len()];
    let mut findings = Vec::new();
    for group in set.groups() {
        let system = &System::new(&group.set);
        let (mut outcomes, limits) = equations.solve(system, variant);
        for task in group.members {
            std::mem::swap(&mut tasks[task], &mut outcomes[task]);
        }
        findings.extend(overloads(system, variant));
        findings.extend(limits);
    }
    let response = |task: usize| set.tasks[task].assumed_response().or(tasks[task].bound());
    let chains: Vec<_> = set.chains.iter().map(|chain| set.latency(chain, response)).collect();
    let is_fine =
        |task: &TaskOutcome| matches!(task, TaskOutcome::BestEffort | TaskOutcome::Bounded(_));
    let is_schedulable = findings.is_empty()
        && tasks.iter().all(is_fine)
        && set.chains.iter().zip(&chains).all(|(chain, latency)| chain.holds(*latency));
    let obstacles = equations.obstacles(set, variant);
    Ok(Analysis { tasks, chains, findings, obstacles, is_schedulable })
}
