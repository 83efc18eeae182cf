//! Inside one process, a launch waits while a higher priority has work that can run.
//!
//! Work that is launched already never waits for a launch that is held, unless the program
//! makes it do so. If that is by a wait that we see, the work cannot run, and holds nothing.
//! For any other, each hold ends after a time.

use super::state::{Relief, State, Stream};
use super::tracker::Tracker;
use crate::sys;
use gpuprio_core::ThreadFacts;
use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

/// No launch is held for longer.
const PATIENCE: Duration = Duration::from_secs(1);
/// After such a hold its slot is free for this long, and until a higher one launches again.
const RELIEF: Duration = Duration::from_millis(50);
/// How often a held launch looks for a capture, and whether the daemon is still there.
const RECHECK: Duration = Duration::from_millis(20);

/// A capture keeps the program's other threads from much of CUDA, so it is never drawn out.
pub fn may_hold(tracker: &Tracker) -> bool {
    tracker.link.is_connected() && !tracker.is_capturing() && !tracker.is_exiting()
}

/// The launch of an outranked thread, until it has entered its lane.
pub struct PlaceInLine<'a> {
    tracker: &'a Tracker,
    slot: usize,
}

impl Drop for PlaceInLine<'_> {
    fn drop(&mut self) {
        self.tracker.change(|state| state.slots.slots[self.slot].in_line -= 1);
    }
}

impl<'a> PlaceInLine<'a> {
    pub fn new(tracker: &'a Tracker, facts: &ThreadFacts, stream: &Stream) -> Self {
        let slot = tracker.change(|state| {
            let slot = state.slot_for(facts, stream);
            state.slots.slots[slot].in_line += 1;
            slot
        });
        Self { tracker, slot }
    }

    fn higher_launches(&self, state: &State) -> u64 {
        state.lanes.launch_mark(state.slots.above(self.slot, &state.threads.terms))
    }

    /// For how much longer it must wait, as things stand.
    fn remaining(&self) -> Option<Duration> {
        let remaining = self.tracker.inspect(|state| {
            let now = sys::now();
            let lasts = |it: &Relief| now < it.until || it.launches == self.higher_launches(state);
            let relief = state.slots.slots[self.slot].relief.filter(lasts);
            state.slots.slots[self.slot].relief = relief;
            let until = state.slots.held_until(self.slot, &state.threads.terms);
            if relief.is_some() { None } else { until.checked_sub(now) }
        });
        if remaining.is_some() && may_hold(self.tracker) { remaining } else { None }
    }

    pub fn is_held(&self) -> bool {
        self.remaining().is_some()
    }

    pub fn wait(&self) {
        let start = sys::now();
        loop {
            let work_ends = self.tracker.work_ends.load(Acquire);
            let Some(remaining) = self.remaining() else { return };
            if sys::now() - start >= PATIENCE {
                return self.relieve();
            }
            sys::futex_wait(&self.tracker.work_ends, work_ends, Some(remaining.min(RECHECK)));
        }
    }

    fn relieve(&self) {
        self.tracker.inspect(|state| {
            let relief =
                Relief { until: sys::now() + RELIEF, launches: self.higher_launches(state) };
            state.slots.slots[self.slot].relief = Some(relief);
        });
    }
}
