//! The safe bound. `docs/dev/bound.md` argues each term.
//!
//! Every instant of a response is charged to one job: the one that has the
//! task's core, that holds the GPU, or that caused the update under way.
//! [`cost`] says what one job can be charged, and [`extras`] what else takes time.
//! [`equation`] sums both over a window, and this module solves all equations together.

mod caps;
mod cost;
mod equation;
mod extras;
mod leads;
mod limits;
mod source;
mod splits;
mod window;

use crate::demand::Demand;
use crate::fixed_point::{FOREVER, Nanos, nanos};
use crate::system::System;
use crate::{Finding, Task, TaskOutcome, Term, Variant, obstacle};
use equation::Equation;
use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

/// What the other tasks' equations need to know about a task.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Profile {
    /// No job takes longer.
    pub response: Nanos,
    /// How late a release can come, with what it inherits from the tasks before it.
    pub jitter: Nanos,
    /// How many of the gaps in which it may wait a preemption can stretch.
    pub preempted_gaps: u64,
    /// The same for the gaps between launches that queue.
    pub preempted_queues: u64,
    /// After how many of those it can need an update to get the GPU back.
    pub resumptions: u64,
    /// For each GPU segment, the longest time from the last launch to the end of the work.
    pub waits: Option<Vec<Nanos>>,
}

impl Profile {
    fn at_least(self, old: &Self) -> Self {
        Self {
            response: self.response.max(old.response),
            jitter: self.jitter.max(old.jitter),
            preempted_gaps: self.preempted_gaps.max(old.preempted_gaps),
            preempted_queues: self.preempted_queues.max(old.preempted_queues),
            resumptions: self.resumptions.max(old.resumptions),
            waits: self.waits,
        }
    }
}

/// A profile for each task that has one.
pub type Profiles = Vec<Option<Profile>>;

/// What the equations first take to be false, and are solved again for if it is true.
#[derive(Default, PartialEq)]
struct Troubles {
    /// The cores whose real-time threads Linux can stop.
    throttled_cores: BTreeSet<usize>,
    /// The tasks whose next release can come before all that follows them is over.
    overlapping_roots: BTreeSet<usize>,
}

pub struct Safe<'a> {
    pub system: &'a System<'a>,
    variant: Variant,
    linger: Nanos,
    /// A term to leave out, to show that the hunt then finds a violation.
    without: Option<Term>,
    /// Whether some task can keep the GPU while it is preempted.
    has_keepers: bool,
    has_obstacle: bool,
    /// Whether a task's equation can need a profile that comes later in the order.
    has_cycle: bool,
    troubles: RefCell<Troubles>,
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
    fn term(&self, term: Term, amount: u64) -> u64 {
        if self.without == Some(term) { 0 } else { amount }
    }

    /// The task as the set has it.
    fn given(&self, task: &Demand) -> &'a Task {
        &self.system.set.tasks[task.index]
    }

    /// The tasks that get a profile, each after those above it on its core and on the GPU.
    fn order(&self, levels: &[u32]) -> Vec<usize> {
        let system = self.system;
        let mut order = system.real_time.clone();
        order.sort_by_cached_key(|i| Reverse(system.lowest_level(*i, levels).unwrap_or(u32::MAX)));
        let has_response = |task: &&usize| system.set.tasks[**task].assumed_response().is_some();
        system.outsiders.iter().filter(has_response).copied().chain(order).collect()
    }

    /// Fails with the task before it, if that has no profile.
    fn jitter(&self, task: usize, profiles: &Profiles) -> Result<Nanos, usize> {
        let task = &self.system.set.tasks[task];
        let own = self.term(Term::Jitter, nanos(task.jitter));
        let Some(before) = task.after else { return Ok(own) };
        let before = profiles[before].as_ref().ok_or(before)?;
        let inherited = self.term(Term::InheritedJitter, before.jitter + before.response);
        Ok(FOREVER.min(own + inherited))
    }

    /// The profile of `task`, if the others keep to theirs and it ends within `limit`.
    pub fn profile(
        &self,
        task: usize,
        levels: &[u32],
        profiles: &Profiles,
        limit: Nanos,
    ) -> Option<Profile> {
        if let Some(response) = self.system.set.tasks[task].assumed_response() {
            let jitter = self.jitter(task, profiles).ok()?;
            return Some(Profile { response: nanos(response), jitter, ..Profile::default() });
        }
        let equation = Equation::new(self, task, levels, profiles).ok()?;
        let window = equation.worst_window(limit).ok()?;
        Some(equation.profile(window))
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

    /// Solves all equations. A task whose own has no solution within `limit` gets
    /// what `missed` says, or ends the search if that is `None`.
    fn settle(
        &self,
        levels: &[u32],
        limit: impl Fn(usize) -> Nanos,
        mut missed: impl FnMut(usize) -> Option<Option<Profile>>,
    ) -> Option<Profiles> {
        self.troubles.take();
        loop {
            let profiles = self.settle_once(levels, &limit, &mut missed)?;
            let throttled_cores = self.throttled_cores(levels, &profiles);
            let overlapping_roots = self.overlapping_roots(&profiles);
            let mut troubles = self.troubles.borrow_mut();
            if throttled_cores.is_subset(&troubles.throttled_cores)
                && overlapping_roots.is_subset(&troubles.overlapping_roots)
            {
                return Some(profiles);
            }
            troubles.throttled_cores.extend(throttled_cores);
            troubles.overlapping_roots.extend(overlapping_roots);
        }
    }

    /// Where the equations form a cycle, they are repeated until no profile grows.
    fn settle_once(
        &self,
        levels: &[u32],
        limit: impl Fn(usize) -> Nanos,
        mut missed: impl FnMut(usize) -> Option<Option<Profile>>,
    ) -> Option<Profiles> {
        let order = self.order(levels);
        let mut profiles = vec![None; self.system.tasks.len()];
        for task in &order {
            profiles[*task] = Some(Profile::default());
        }
        let mut is_open = vec![true; profiles.len()];
        loop {
            let mut has_grown = false;
            for &task in &order {
                let Some(old) = profiles[task].as_ref().filter(|_| is_open[task]) else { continue };
                let new = match self.profile(task, levels, &profiles, limit(task)) {
                    Some(new) => Some(new.at_least(old)),
                    None => {
                        is_open[task] = false;
                        missed(task)?
                    }
                };
                has_grown |= new != profiles[task];
                profiles[task] = new;
            }
            if !(self.has_cycle && has_grown) {
                return Some(profiles);
            }
        }
    }

    /// The first task of each family whose jobs can outlast that one's period.
    fn overlapping_roots(&self, profiles: &Profiles) -> BTreeSet<usize> {
        let set = self.system.set;
        let outlasts = |task: &Demand| {
            let end = |it: &Profile| it.jitter + it.response + self.aftermath(task);
            profiles[task.index].as_ref().is_none_or(|profile| end(profile) > task.period)
        };
        let late = self.system.real_time.iter().filter(|task| outlasts(&self.system.tasks[**task]));
        let roots = late.map(|task| set.root(*task));
        roots.filter(|root| set.tasks.iter().any(|task| task.after == Some(*root))).collect()
    }

    /// Whether the two never have a job at the same time, since one follows the other.
    fn take_turns(&self, one: usize, other: usize) -> bool {
        let set = self.system.set;
        let follows = |later, earlier| set.ancestors(later).any(|task| task == earlier);
        let is_alone = |task: usize| self.system.tasks[task].siblings.is_empty();
        (follows(one, other) || follows(other, one))
            && is_alone(one)
            && is_alone(other)
            && !self.troubles.borrow().overlapping_roots.contains(&set.root(one))
    }

    fn holds(&self, levels: &[u32], profiles: &Profiles) -> bool {
        let set = self.system.set;
        let response = |task: usize| Some(Duration::from_nanos(profiles[task].as_ref()?.response));
        set.chains.iter().all(|chain| chain.holds(set.latency(chain, response)))
            && self.limits(levels, profiles).is_empty()
    }

    /// Whether every deadline holds and no limit can be reached.
    pub fn accepts(&self, levels: &[u32]) -> bool {
        let profiles = self.settle(levels, |task| self.system.tasks[task].deadline, |_| None);
        profiles.is_some_and(|profiles| self.holds(levels, &profiles))
    }

    /// The profiles if each task that misses kept its deadline after all, and
    /// whether none misses. A search for priorities starts from these.
    pub fn estimates(&self, levels: &[u32]) -> (Profiles, bool) {
        let mut all_fit = true;
        let missed = |task| {
            all_fit = false;
            Some(Some(self.at_deadline(task)))
        };
        let profiles = self.settle(levels, |task| self.system.tasks[task].deadline, missed);
        let profiles = profiles.unwrap_or_default();
        let is_accepted = all_fit && self.holds(levels, &profiles);
        (profiles, is_accepted)
    }

    /// Fails with a task whose profile is needed and missing.
    fn explain(
        &self,
        task: usize,
        levels: &[u32],
        profiles: &Profiles,
    ) -> Result<TaskOutcome, usize> {
        let equation = Equation::new(self, task, levels, profiles)?;
        let found = equation.worst_window(self.system.tasks[task].deadline);
        let (Ok(window) | Err(window)) = found;
        let response = found.ok().map(|window| window.response);
        Ok(TaskOutcome::new(response, self.system, task, equation.parts(window).into_iter()))
    }

    /// Every task's outcome, and the limits that can be reached.
    pub fn report(&self, levels: &[u32]) -> (Vec<TaskOutcome>, Vec<Finding>) {
        let system = self.system;
        // A task that misses its deadline but ends within its period still has a profile.
        let limit = |task: usize| system.tasks[task].period.max(system.tasks[task].deadline);
        let profiles = self.settle(levels, limit, |_| Some(None)).unwrap_or_default();
        let has_given_up = system.fuel.is_spent();
        let hopeful = self.or_deadlines(&profiles);
        // Explaining a bound takes less work than finding it did, so those come first.
        system.fuel.refill();
        let mut tasks = system.real_time.clone();
        tasks.sort_by_key(|task| profiles[*task].is_none());
        let mut outcomes = vec![TaskOutcome::BestEffort; system.tasks.len()];
        for task in tasks {
            // In a cycle, the task that started the trouble must not blame its victims.
            let blame = |needed| match self.explain(task, levels, &hopeful) {
                Ok(TaskOutcome::Bounded(_)) => TaskOutcome::Needs(needed),
                other => other.unwrap_or_else(TaskOutcome::Needs),
            };
            outcomes[task] = match profiles[task] {
                None if has_given_up => TaskOutcome::GaveUp,
                _ => self.explain(task, levels, &profiles).unwrap_or_else(blame),
            };
        }
        (outcomes, self.limits(levels, &hopeful))
    }

    fn or_deadlines(&self, profiles: &Profiles) -> Profiles {
        let known = profiles.iter().cloned().enumerate();
        known.map(|(task, profile)| profile.or_else(|| Some(self.at_deadline(task)))).collect()
    }
}
