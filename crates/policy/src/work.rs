//! The work of one process, slot by slot, and how urgent each part of it is.

use crate::Lead;
use gpuprio_core::{Budget, Claim, IdlePriorities, Priority, SLOTS, Slots, Time};
use std::time::Duration;

/// How one process is scheduled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// Its GPU priority.
    pub priority: Priority,
    /// An exempt process is never parked and never raises the floor.
    pub exempt: bool,
    /// How long it still counts as busy after its work has ended.
    pub linger: Duration,
    /// How long it may hold the GPU before it drops to best effort.
    pub budget: Option<Budget>,
}

/// What the work of a process may claim. By default, it has the process's priority or less,
/// and no deadline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    /// The least priority.
    pub lowest: Priority,
    /// The most, if that is above the process's own.
    pub highest: Priority,
    /// The deadline of work that claims none.
    pub deadline: Option<Duration>,
    /// The shortest deadline that it may claim.
    pub shortest_deadline: Option<Duration>,
}

/// A claim, as far as it is granted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Urgency {
    /// The priority of the work.
    pub priority: Priority,
    /// How long a segment of it may take.
    pub deadline: Option<Duration>,
}

impl Limits {
    /// What `claim` comes to, in a process whose priority is `own`.
    pub fn grant(&self, own: Priority, claim: Claim) -> Urgency {
        let claimed = claim.priority.map_or(own, |level| Priority::saturating(level.into()));
        let deadline = claim.deadline.zip(self.shortest_deadline).map(|(a, b)| a.max(b));
        Urgency {
            priority: claimed.max(self.lowest).min(self.highest.max(own)),
            deadline: deadline.or(self.deadline),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Slot {
    pub claim: Claim,
    segment: Option<Time>,
    /// When the scheduler heard of the segment. It takes no client's word for that.
    pub opened: Time,
    pub linger_end: Option<Time>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Work {
    slots: [Slot; SLOTS],
    /// Those that have work, or linger.
    busy: Slots,
    pub idle_priorities: IdlePriorities,
    leads: [Option<(Claim, Lead)>; SLOTS],
    /// Those that have a lead to come, and those in which it is under way.
    expecting: Slots,
    leading: Slots,
}

impl Work {
    pub fn is_busy(&self) -> bool {
        self.busy != 0
    }

    fn is_busy_in(&self, slot: usize) -> bool {
        slot < SLOTS && self.busy & (1 << slot) != 0
    }

    /// Each with its index.
    pub fn busy_slots(&self) -> impl Iterator<Item = (usize, &Slot)> {
        let in_use = (Slots::BITS - self.busy.leading_zeros()) as usize;
        self.slots[..in_use].iter().enumerate().filter(|(index, _)| self.is_busy_in(*index))
    }

    pub fn linger_end(&self) -> Option<Time> {
        self.busy_slots().filter_map(|(_, slot)| slot.linger_end).min()
    }

    pub fn begin(&mut self, index: usize, claim: Claim, segment: Time, now: Time) {
        let Some(slot) = self.slots.get_mut(index) else { return };
        let is_new = slot.segment != Some(segment);
        let opened = if is_new { now } else { slot.opened };
        *slot = Slot { claim, segment: Some(segment), opened, linger_end: None };
        self.busy |= 1 << index;
        if is_new {
            self.leading &= !(1 << index);
        }
    }

    pub fn expect(&mut self, index: usize, claim: Claim, lead: Lead, now: Time) {
        let Some(place) = self.leads.get_mut(index) else { return };
        *place = Some((claim, lead));
        self.leading &= !(1 << index);
        self.expecting |= 1 << index;
        self.pass_leads(now);
    }

    fn leads_of(&self, slots: Slots) -> impl Iterator<Item = (usize, Claim, Lead)> {
        let in_use = (Slots::BITS - slots.leading_zeros()) as usize;
        let chosen = (0..in_use).filter(move |index| slots & (1 << index) != 0);
        chosen.filter_map(|index| self.leads[index].map(|(claim, lead)| (index, claim, lead)))
    }

    pub fn has_leads(&self) -> bool {
        self.expecting | self.leading != 0
    }

    /// What the leads that are under way claim.
    pub fn leading_claims(&self) -> impl Iterator<Item = Claim> {
        self.leads_of(self.leading).map(|(_, claim, _)| claim)
    }

    /// When a lead next begins or ends.
    pub fn next_lead_change(&self) -> Option<Time> {
        let starts = self.leads_of(self.expecting).map(|(.., lead)| lead.from);
        starts.chain(self.leads_of(self.leading).map(|(.., lead)| lead.until)).min()
    }

    pub fn pass_leads(&mut self, now: Time) {
        let begun = self.leads_of(self.expecting).filter(|(.., lead)| lead.from <= now);
        let begun: Slots = begun.map(|(index, ..)| 1 << index).sum();
        self.expecting &= !begun;
        self.leading |= begun;
        let over = self.leads_of(self.leading).filter(|(.., lead)| lead.until <= now);
        self.leading &= !over.map(|(index, ..)| 1 << index).sum::<Slots>();
    }

    pub fn end(&mut self, index: usize, linger_end: Time, now: Time) {
        if self.is_busy_in(index) {
            self.slots[index].linger_end.get_or_insert(linger_end);
            self.stop_lingering(now);
        }
    }

    pub fn stop_lingering(&mut self, now: Time) {
        let is_over = |slot: &Slot| slot.linger_end.is_some_and(|end| end <= now);
        let over = self.busy_slots().filter(|(_, slot)| is_over(slot));
        self.busy &= !over.map(|(index, _)| 1 << index).sum::<Slots>();
    }

    pub fn release(&mut self) {
        self.busy = 0;
        self.expecting = 0;
        self.leading = 0;
        self.idle_priorities = IdlePriorities::default();
    }
}
