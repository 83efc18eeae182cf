//! Where one process stands beside the others.

use crate::Terms;
use crate::budget::Account;
use crate::throttle::Throttles;
use crate::work::{Limits, Slot, Urgency, Work};
use gpuprio_core::{Claim, Pid, Priority, Time};

/// The highest urgency among the work that can run.
#[derive(Clone, Copy)]
pub(crate) struct Floor<'a> {
    pub priority: Priority,
    /// The earliest deadline at that priority that can still be met.
    pub due: Option<Time>,
    pub throttles: &'a Throttles,
}

#[derive(Clone, Debug)]
pub(crate) struct Process {
    pub pid: Pid,
    pub terms: Terms,
    pub limits: Limits,
    pub work: Work,
    pub account: Account,
}

impl Process {
    pub fn new(pid: Pid, terms: Terms) -> Self {
        let limits = Limits::default();
        Self { pid, terms, limits, work: Work::default(), account: Account::default() }
    }

    pub fn end_work(&mut self, slot: usize, since: Time, now: Time) {
        self.work.end(slot, since.min(now).saturating_add(self.terms.linger), now);
    }

    fn urgency(&self, slot: &Slot) -> Urgency {
        self.limits.grant(self.terms.priority, slot.claim)
    }

    fn granted(&self, priority: Option<u8>) -> Priority {
        self.limits.grant(self.terms.priority, Claim { priority, deadline: None }).priority
    }

    /// What a priority of its is worth for now.
    fn worth(&self, priority: Priority, throttles: &Throttles) -> Priority {
        let is_void = self.account.is_spent() || throttles.is_throttled(priority);
        if is_void { Priority::BEST_EFFORT } else { priority }
    }

    fn busy_priorities(&self) -> impl Iterator<Item = Priority> {
        self.work.busy_slots().map(|(_, slot)| self.urgency(slot).priority)
    }

    fn highest_worth(
        &self,
        priorities: impl Iterator<Item = Priority>,
        throttles: &Throttles,
    ) -> Priority {
        if self.terms.exempt {
            return Priority::BEST_EFFORT;
        }
        priorities.map(|priority| self.worth(priority, throttles)).max().unwrap_or_default()
    }

    fn floor_of_work(&self, throttles: &Throttles) -> Priority {
        self.highest_worth(self.busy_priorities(), throttles)
    }

    fn floor_of_leads(&self, throttles: &Throttles) -> Priority {
        let priorities = self.work.leading_claims().map(|claim| self.granted(claim.priority));
        self.highest_worth(priorities, throttles)
    }

    /// The floor that this process alone would set.
    pub fn own_floor(&self, throttles: &Throttles) -> Priority {
        self.floor_of_work(throttles).max(self.floor_of_leads(throttles))
    }

    /// Whether it raises the floor to `floor` for work that has yet to come.
    pub fn leads(&self, floor: Priority, throttles: &Throttles) -> bool {
        self.raises(floor, throttles) && self.floor_of_work(throttles) < floor
    }

    /// Nothing at this priority or below parks it, but for an earlier deadline.
    fn standing(&self, throttles: &Throttles) -> Priority {
        let worth = |priority| self.worth(self.granted(priority), throttles);
        let idle = self.work.idle_priorities;
        let of_work =
            if self.work.is_busy() { self.floor_of_work(throttles) } else { worth(idle.lowest) };
        let of_waits = idle.waiting.map(Some).map(worth).unwrap_or_default();
        of_work.max(of_waits).max(self.floor_of_leads(throttles))
    }

    /// When each of its segments at `priority` is due, or `None` if it has no deadline.
    pub fn due_times(&self, priority: Priority) -> impl Iterator<Item = Option<Time>> {
        self.work.busy_slots().filter_map(move |(_, slot)| {
            let urgency = self.urgency(slot);
            let due = urgency.deadline.map(|deadline| slot.opened.saturating_add(deadline));
            (urgency.priority == priority).then_some(due)
        })
    }

    pub fn raises(&self, floor: Priority, throttles: &Throttles) -> bool {
        floor.is_real_time() && self.own_floor(throttles) == floor
    }

    /// Whether all of its work at the floor has a deadline other than the earliest.
    fn yields_to_equal(&self, floor: Floor<'_>) -> bool {
        let is_behind = |due: Option<Time>| due.is_some() && due != floor.due;
        floor.due.is_some()
            && self.floor_of_work(floor.throttles) == floor.priority
            && self.due_times(floor.priority).all(is_behind)
    }

    pub fn is_parked(&self, floor: Floor<'_>) -> bool {
        let standing = self.standing(floor.throttles);
        let yields = standing == floor.priority && self.yields_to_equal(floor);
        !self.terms.exempt && (standing < floor.priority || yields)
    }

    /// Whether its budget is running.
    pub fn holds(&self, floor: Floor<'_>) -> bool {
        self.raises(floor.priority, floor.throttles) && !self.is_parked(floor)
    }

    pub fn is_throttled(&self, throttles: &Throttles) -> bool {
        let mut priorities = self.busy_priorities().chain([self.terms.priority]);
        !self.terms.exempt && priorities.any(|priority| throttles.is_throttled(priority))
    }

    /// Time changes nothing for it, and it changes nothing for the others.
    pub fn is_dormant(&self) -> bool {
        !self.work.is_busy() && !self.work.has_leads() && !self.account.is_running()
    }
}
