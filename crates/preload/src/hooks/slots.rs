//! The stubs that each stand for one function of one library.

use super::{HOOKS, export, stubs};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicUsize};

const UNUSED: u8 = 0;
const BEING_WRITTEN: u8 = 1;
const IN_USE: u8 = 2;
/// Its function was unloaded. It still works if that comes back at the same
/// address, and is given to another only when no slot is unused.
const RETIRED: u8 = 3;

struct Slot {
    target: AtomicUsize,
    row: AtomicU16,
    state: AtomicU8,
}

static SLOTS: [Slot; stubs::SLOTS] = [const {
    Slot { target: AtomicUsize::new(0), row: AtomicU16::new(0), state: AtomicU8::new(UNUSED) }
}; stubs::SLOTS];

impl Slot {
    fn change_state(&self, from: u8, to: u8) -> bool {
        self.state.compare_exchange(from, to, AcqRel, Acquire).is_ok()
    }

    fn holds(&self, row: usize, target: usize) -> bool {
        self.target.load(Acquire) == target && usize::from(self.row.load(Acquire)) == row
    }

    /// Whether it stands for this function already. It is then in use.
    fn share(&self, row: usize, target: usize) -> bool {
        if !self.holds(row, target) {
            return false;
        }
        self.change_state(RETIRED, IN_USE);
        self.state.load(Acquire) == IN_USE && self.holds(row, target)
    }

    /// Makes it stand for this function, if it is in `state`.
    fn take(&self, state: u8, row: usize, target: usize) -> bool {
        if !self.change_state(state, BEING_WRITTEN) {
            return false;
        }
        self.target.store(target, Release);
        self.row.store(row as u16, Release);
        self.state.store(IN_USE, Release);
        true
    }
}

/// The slots are first used in order.
fn ever_used() -> impl Iterator<Item = &'static Slot> {
    SLOTS.iter().take_while(|slot| slot.state.load(Acquire) != UNUSED)
}

/// A function that does what `row` says, around a call of `target`.
pub fn wrap(row: usize, target: usize) -> usize {
    if target == export(row) || stubs::slot_at(target).is_some() {
        return target;
    }
    let take = |state| SLOTS.iter().position(|slot| slot.take(state, row, target));
    let shared = ever_used().position(|slot| slot.share(row, target));
    let Some(index) = shared.or_else(|| take(UNUSED)).or_else(|| take(RETIRED)) else {
        crate::log::log(format_args!(
            "too many look-ups, so {:?} is not hooked",
            HOOKS[row].symbol
        ));
        return target;
    };
    stubs::slot(index)
}

/// The functions that slots stand for.
pub fn wrapped_functions() -> impl Iterator<Item = usize> {
    let in_use = ever_used().filter(|slot| slot.state.load(Acquire) == IN_USE);
    in_use.map(|slot| slot.target.load(Acquire))
}

/// Frees the slots of a function that has been unloaded.
pub fn retire_slots(target: usize) {
    for slot in ever_used().filter(|slot| slot.target.load(Acquire) == target) {
        slot.change_state(IN_USE, RETIRED);
    }
}

/// The row of the stub that has this number, and its target unless it is an export.
#[inline]
pub fn identify(number: usize) -> (usize, Option<usize>) {
    match SLOTS.get(number) {
        Some(slot) => (slot.row.load(Acquire).into(), Some(slot.target.load(Acquire))),
        None => (number - SLOTS.len(), None),
    }
}
