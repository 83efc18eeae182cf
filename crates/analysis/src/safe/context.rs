//! What the equations of all tasks share.

use super::profile::{Profile, Profiles};
use crate::demand::Demand;
use crate::fixed_point::{FOREVER, Nanos, nanos};
use crate::system::System;
use crate::{Task, Term, Variant, obstacle};
use std::cell::RefCell;
use std::collections::BTreeSet;

/// What the equations first take to be false, and are solved again for if it is true.
#[derive(Default, PartialEq)]
pub struct Troubles {
    /// The cores whose real-time threads Linux can stop.
    pub throttled_cores: BTreeSet<usize>,
    /// The tasks whose next release can come before all that follows them is over.
    pub overlapping_roots: BTreeSet<usize>,
}

pub struct Safe<'a> {
    pub system: &'a System<'a>,
    pub variant: Variant,
    pub linger: Nanos,
    /// A term to leave out, to show that the hunt then finds a violation.
    pub without: Option<Term>,
    /// Whether some task can keep the GPU while it is preempted.
    pub has_keepers: bool,
    pub has_obstacle: bool,
    /// Whether a task's equation can need a profile that comes later in the order.
    pub has_cycle: bool,
    pub troubles: RefCell<Troubles>,
}

impl<'a> Safe<'a> {
    pub fn new(system: &'a System<'a>, variant: Variant, without: Option<Term>) -> Self {
        let set = system.set;
        let is_entangled = |task: &Demand| task.has_cpu_peer || !task.siblings.is_empty();
        Self {
            system,
            variant,
            linger: nanos(set.linger),
            without,
            has_keepers: set.tasks.iter().any(|task| task.explicit || task.is_polled(variant)),
            has_obstacle: !obstacle::find(set, variant).is_empty(),
            has_cycle: system.shares_daemon_core
                || set.has_gpu_ties()
                || system.real_time.iter().any(|task| is_entangled(&system.tasks[*task]))
                || set.tasks.iter().any(|task| task.after.is_some()),
            troubles: RefCell::default(),
        }
    }

    /// `amount`, unless `term` is left out.
    pub fn term(&self, term: Term, amount: u64) -> u64 {
        if self.without == Some(term) { 0 } else { amount }
    }

    /// The task as the set has it.
    pub fn given(&self, task: &Demand) -> &'a Task {
        &self.system.set.tasks[task.index]
    }

    /// Fails with the task before it, if that has no profile.
    pub fn jitter(&self, task: usize, profiles: &Profiles) -> Result<Nanos, usize> {
        let task = &self.system.set.tasks[task];
        let own = self.term(Term::Jitter, nanos(task.jitter));
        let Some(before) = task.after else { return Ok(own) };
        let before = profiles[before].as_ref().ok_or(before)?;
        let inherited = self.term(Term::InheritedJitter, before.jitter + before.response);
        Ok(FOREVER.min(own + inherited))
    }

    /// All that can be said of a task from the deadlines alone.
    pub fn at_deadline(&self, task: usize) -> Profile {
        let tasks = &self.system.set.tasks;
        let own = &self.system.tasks[task];
        let lateness = |before: usize| nanos(tasks[before].jitter + tasks[before].deadline);
        let preempted_queues = self.preempted_queues_by_deadlines(own);
        let inherited: Nanos = self.system.set.ancestors(task).map(lateness).sum();
        Profile {
            response: own.deadline,
            jitter: FOREVER.min(nanos(tasks[task].jitter) + inherited),
            preempted_gaps: own.gaps.count,
            preempted_queues,
            resumptions: preempted_queues,
            waits: None,
        }
    }

    /// Whether the two never have a job at the same time, since one follows the other.
    pub fn take_turns(&self, one: usize, other: usize) -> bool {
        let set = self.system.set;
        let follows = |later, earlier| set.ancestors(later).any(|task| task == earlier);
        let is_alone = |task: usize| self.system.tasks[task].siblings.is_empty();
        (follows(one, other) || follows(other, one))
            && is_alone(one)
            && is_alone(other)
            && !self.troubles.borrow().overlapping_roots.contains(&set.root(one))
    }
}
