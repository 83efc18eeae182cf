//! Where no bound can hold.

use crate::{Task, TaskSet, Variant};
use gpuprio_core::{Backend, Preemption};

/// Why no task that waits for the GPU has a bound. A number is a task's index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// The backend cannot stop work that is in flight, or a program without the interposer.
    Gate,
    /// The GPU cannot stop a running kernel.
    Wfi,
    /// It is polled, but sleeps while it waits, and so looks idle then.
    PolledSleeper(usize),
    /// It is polled, and any other thread of its process keeps that busy too.
    PolledThreads(usize),
    /// The first keeps the GPU from the second, which can spin on the core that the first needs.
    KeeperAmongEquals(usize, usize),
}

fn of_task(set: &TaskSet, variant: Variant, index: usize) -> Option<Obstacle> {
    let task = &set.tasks[index];
    let others = || set.tasks.iter().enumerate().filter(|(other, _)| *other != index);
    let is_polled = task.is_polled(variant);
    if is_polled && !task.spins(variant) {
        return Some(Obstacle::PolledSleeper(index));
    }
    if is_polled && set.siblings(index).next().is_some() {
        return Some(Obstacle::PolledThreads(index));
    }
    if !(is_polled || task.explicit) || !task.has_deadline() {
        return None;
    }
    let is_stuck_with = |other: &Task| {
        (other.cpu, other.priority) == (task.cpu, task.priority)
            && other.holds_gpu()
            && other.gpu_level() < task.gpu_level()
    };
    let (other, _) = others().find(|(_, other)| is_stuck_with(other))?;
    Some(Obstacle::KeeperAmongEquals(index, other))
}

pub(crate) fn find(set: &TaskSet, variant: Variant) -> Vec<Obstacle> {
    if !set.tasks.iter().any(Task::is_bounded_holder) {
        return Vec::new();
    }
    let mut obstacles = Vec::new();
    if set.platform.backend == Backend::Gate {
        obstacles.push(Obstacle::Gate);
    } else if set.platform.preemption == Preemption::Wfi {
        obstacles.push(Obstacle::Wfi);
    }
    let holders = (0..set.tasks.len()).filter(|task| set.tasks[*task].holds_gpu());
    obstacles.extend(holders.filter_map(|task| of_task(set, variant, task)));
    obstacles
}
