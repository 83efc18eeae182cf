//! Audsley's method: an order of GPU priorities, from the lowest up.

use crate::TaskSet;
use crate::system::System;
use std::cmp::Reverse;
use std::collections::BTreeMap;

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
pub fn audsley(
    system: &System<'_>,
    mut fits: impl FnMut(usize, &[u32]) -> bool,
) -> Option<Vec<u32>> {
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
