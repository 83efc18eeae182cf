//! Separate GPU priorities, by Audsley's method.

use crate::paper::Paper;
use crate::safe::Safe;
use crate::system::System;
use crate::{Invalid, Method, TaskSet, Variant, analyze};
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// How often the safe search revises its estimates before it takes the deadlines.
const ROUNDS: usize = 4;
/// The level of a task that has none yet: above all that have.
const UNASSIGNED: u32 = u32::MAX;

/// The threads of one process keep their order. Among equals, the shorter deadline is higher.
fn place_in_process(set: &TaskSet, task: usize) -> impl Ord + use<> {
    let own = &set.tasks[task];
    (own.gpu_level(), own.priority, Reverse(own.deadline), Reverse(task))
}

/// The task, and the threads that no rule can tell from it. They share a level.
fn twins(system: &System<'_>, task: usize, left: &[usize]) -> Vec<usize> {
    let own = &system.set.tasks[task];
    let is_twin = |other: &usize| {
        let sibling = &system.set.tasks[*other];
        own.thread.is_some()
            && (&sibling.thread, sibling.priority) == (&own.thread, own.priority)
            && left.contains(other)
    };
    system.tasks[task].siblings.iter().copied().filter(is_twin).chain([task]).collect()
}

/// The groups of tasks that may have the next level. Only the lowest tasks that are left on a
/// core may, since any other order can deadlock. Those in chains come last, and so go higher.
fn candidates(system: &System<'_>, left: &[usize]) -> Vec<Vec<usize>> {
    let set = system.set;
    let lowest: BTreeMap<_, _> =
        left.iter().map(|task| (system.tasks[*task].core, system.tasks[*task].priority)).collect();
    let is_lowest_on_core =
        |task: &usize| lowest[&set.tasks[*task].cpu] == set.tasks[*task].priority;
    let is_next = |group: &Vec<usize>| {
        let siblings = system.tasks[group[0]].siblings.iter();
        let mut others = siblings.filter(|it| left.contains(it) && !group.contains(it));
        let place = group.iter().map(|task| place_in_process(set, *task)).min();
        group.iter().all(is_lowest_on_core)
            && others.all(|other| Some(place_in_process(set, *other)) > place)
    };
    let groups = left.iter().rev().filter(|task| is_lowest_on_core(task));
    let mut groups: Vec<_> =
        groups.map(|task| twins(system, *task, left)).filter(is_next).collect();
    groups.sort_by_key(|group| set.chains.iter().any(|chain| chain.tasks.contains(&group[0])));
    groups
}

/// Fills the levels from the lowest up, each with a task that `fits` there. Tasks that are
/// always busy have no deadline, and come first.
fn audsley(system: &System<'_>, mut fits: impl FnMut(usize, &[u32]) -> bool) -> Option<Vec<u32>> {
    let tasks = &system.set.tasks;
    let mut levels = vec![0; tasks.len()];
    let mut level = 0;
    let mut busy = system.outsiders.clone();
    busy.retain(|task| tasks[*task].holds_gpu());
    busy.sort_by_key(|task| tasks[*task].gpu_level());
    for task in busy {
        level += 1;
        levels[task] = level;
    }
    let mut left = system.real_time.clone();
    for task in &left {
        levels[*task] = UNASSIGNED;
    }
    while !left.is_empty() {
        let mut groups = candidates(system, &left).into_iter();
        let group = groups.find(|group| group.iter().all(|task| fits(*task, &levels)))?;
        level += 1;
        for task in &group {
            levels[*task] = level;
        }
        left.retain(|task| !group.contains(task));
    }
    Some(levels)
}

/// A task's bound needs the responses above it, which an unfinished order does not
/// give. Deadlines stand in for them only at last, since they waste much: the
/// search first takes the responses of the order before, and checks what it finds.
fn search_safe(safe: &Safe<'_>, start: &[u32]) -> Option<Vec<u32>> {
    let system = safe.system;
    let (mut estimates, is_accepted) = safe.estimates(start);
    if is_accepted {
        return Some(start.to_vec());
    }
    for round in 0..=ROUNDS {
        if round == ROUNDS {
            estimates = (0..system.tasks.len()).map(|task| Some(safe.at_deadline(task))).collect();
        }
        let levels = audsley(system, |task, levels| {
            safe.profile(task, levels, &estimates, system.tasks[task].deadline).is_some()
        })?;
        let (found, is_accepted) = safe.estimates(&levels);
        if is_accepted {
            return Some(levels);
        }
        for (estimate, found) in estimates.iter_mut().zip(found) {
            if found.as_ref().map(|p| p.response) > estimate.as_ref().map(|p| p.response) {
                *estimate = found;
            }
        }
    }
    None
}

/// GPU priorities under which every deadline holds: `start` if they do there.
pub(crate) fn search(
    system: &System<'_>,
    variant: Variant,
    method: Method,
    start: &[u32],
) -> Option<Vec<u32>> {
    if method == Method::Safe {
        return search_safe(&Safe::new(system, variant, None), start);
    }
    let paper = Paper { system, variant, overlap: method == Method::PaperOverlap };
    if paper.accepts(start) {
        return Some(start.to_vec());
    }
    let deadlines = paper.deadlines();
    audsley(system, |task, levels| paper.fits(task, levels, &deadlines))
}

/// `set` in the order of `levels`. Its tasks trade the numbers that they have.
fn reordered(set: &TaskSet, levels: &[u32], method: Method) -> TaskSet {
    // The paper's equations give a task without GPU segments a place in the order too.
    let has_place =
        |task: &usize| levels[*task] > 0 && (method != Method::Safe || set.tasks[*task].uses_gpu());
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
/// valid or are equal. [`analyze`] says which it is.
///
/// The tasks trade the numbers that they have, so these stay in the same range.
pub fn assign(set: &TaskSet, variant: Variant, method: Method) -> Result<TaskSet, Invalid> {
    set.validate_but_gpu_order()?;
    let mut assigned = set.clone();
    for group in set.groups() {
        let of_group = on_one_gpu(&group.set, variant, method)?;
        for task in group.members {
            assigned.tasks[task].gpu_priority = of_group.tasks[task].gpu_priority;
        }
    }
    Ok(assigned)
}

fn on_one_gpu(set: &TaskSet, variant: Variant, method: Method) -> Result<TaskSet, Invalid> {
    let holds = |set: &TaskSet| analyze(set, variant, method).is_ok_and(|it| it.is_schedulable);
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
        start = reordered(set, &cpu_order, method);
    }
    start.validate()?;
    let system = System::new(&start);
    let given = system.levels();
    Ok(match search(&system, variant, method, &given) {
        Some(levels) if levels != given => reordered(&start, &levels, method),
        None if start != *set && holds(set) => set.clone(),
        _ => start,
    })
}
