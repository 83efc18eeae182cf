//! What the daemon hears of the slots.

use super::asked;
use super::state::{State, each};
use gpuprio_protocol::{Annex, Page, Rest, Slots};

fn rest(state: &State, busy: Slots) -> Rest {
    let priorities =
        |slots| each(slots).map(|slot| state.slots.priority(slot, &state.threads.terms));
    let lowest = state.threads.lowest();
    // A wait that changes nothing is not worth a ring.
    let standing = priorities(busy).chain(lowest).min();
    let waiting = priorities(state.lanes.slots_that_wait()).max();
    Rest { waiting: waiting.filter(|waiting| Some(*waiting) > standing), lowest }
}

/// Returns whether that is news.
fn publish_gpus(state: &State, annex: &Annex) -> bool {
    let own = state.gpus.own();
    let of_slots =
        state.slots.slots.each_ref().map(|slot| if slot.gpus == 0 { own } else { slot.gpus });
    annex.write_gpus(own, of_slots)
}

/// Stores the `flipped` slots. Returns whether the daemon must be rung.
pub fn publish(state: &State, page: &Page, annex: &Annex, busy: Slots, flipped: Slots) -> bool {
    if let Some(asked) = asked::highest() {
        annex.set_highest_asked(Some(asked));
    }
    if !state.slots.is_split {
        return false;
    }
    let is_first = !page.is_split();
    let changed = if is_first { Slots::MAX } else { flipped };
    let has_moved = state.gpus.are_several() && publish_gpus(state, annex);
    for slot in each(changed) {
        annex.write_slot(slot, state.slots.state(slot));
    }
    let must_ring = annex.announce(changed, rest(state, busy));
    if is_first {
        page.split();
    }
    must_ring || is_first || has_moved
}
