//! Separate GPU priorities.

use crate::audsley::audsley;
use crate::equations::Equations;
use crate::system::System;
use crate::{Invalid, TaskSet, Variant, analyze};

/// `set` in the order of `levels`. Its tasks trade the numbers that they have.
fn reordered(set: &TaskSet, levels: &[u32], equations: impl Equations) -> TaskSet {
    let has_place = |task: &usize| levels[*task] > 0 && equations.ranks(&set.tasks[*task]);
    let mut ranked: Vec<_> = (0..levels.len()).filter(has_place).collect();
    ranked.sort_by_key(|task| levels[*task]);
    let mut numbers: Vec<_> = ranked.iter().map(|task| set.tasks[*task].gpu_level()).collect();
    numbers.sort_unstable();
    let mut assigned = set.clone();
    let mut number = 0;
    for (rank, task) in ranked.iter().enumerate() {
        if rank == 0 || levels[ranked[rank - 1]] != levels[*task] {
            let room = u32::MAX - (ranked.len() - rank) as u32;
            number = numbers[rank].min(room).max(number + 1);
        }
        assigned.tasks[*task].gpu_priority = Some(number);
    }
    assigned
}

/// The set with GPU priorities under which every deadline holds, if the search
/// finds any. Otherwise they stay, or follow the CPU order where they are not
/// valid or are equal. [`analyze()`] says which it is.
///
/// The tasks trade the numbers that they have, so these stay in the same range.
pub fn assign(
    set: &TaskSet,
    variant: Variant,
    equations: impl Equations,
) -> Result<TaskSet, Invalid> {
    set.validate_but_gpu_order()?;
    let mut assigned = set.clone();
    for group in set.groups() {
        let of_group = on_one_gpu(&group.set, variant, equations)?;
        for task in group.members {
            assigned.tasks[task].gpu_priority = of_group.tasks[task].gpu_priority;
        }
    }
    Ok(assigned)
}

fn on_one_gpu(
    set: &TaskSet,
    variant: Variant,
    equations: impl Equations,
) -> Result<TaskSet, Invalid> {
    let holds = |set: &TaskSet| analyze(set, variant, equations).is_ok_and(|it| it.is_schedulable);
    let mut start = set.clone();
    if set.has_gpu_ties() {
        // A rule can give threads their CPU priorities even where it cannot tell them apart.
        for task in start.tasks.iter_mut().filter(|task| task.has_deadline()) {
            task.gpu_priority = None;
        }
        if !start.has_gpu_ties() && holds(&start) {
            return Ok(start);
        }
        start = set.clone();
    }
    if (set.validate().is_err() || set.has_gpu_ties())
        && let Some(cpu_order) = audsley(&System::new(set), |_, _| true)
    {
        start = reordered(set, &cpu_order, equations);
    }
    start.validate()?;
    let system = System::new(&start);
    let given = system.levels();
    Ok(match equations.search(&system, variant) {
        Some(levels) if levels != given => reordered(&start, &levels, equations),
        None if start != *set && holds(set) => set.clone(),
        _ => start,
    })
}
