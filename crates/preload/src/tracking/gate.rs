//! The client's half of the `gate` backend. With any other, the gate stays open.

use super::fence::fence;
use super::state::{Key, StepKind};
use super::thread::{Thread, Window};
use super::tracker::Tracker;
use crate::sys;
use gpuprio_protocol::Gate;
use std::time::Duration;

/// How often a held launch looks for a capture, and at the lease.
const RECHECK: Duration = Duration::from_millis(20);
/// About this much work may be queued in a stream.
const QUEUE_TIME: Duration = Duration::from_millis(1);
const SHORTEST_SLEEP: Duration = Duration::from_micros(20);
const MOST_LAUNCHES: u8 = 32;
/// Earlier work may itself be waiting for the host, so no wait is longer.
const PATIENCE: Duration = Duration::from_secs(1);

#[inline]
pub fn is_open(tracker: &Tracker) -> bool {
    tracker.link.page().gate() == Gate::Open
}

/// A capture keeps the program's other threads from much of CUDA, so it is never drawn out.
fn may_hold_launches(tracker: &Tracker) -> bool {
    !is_open(tracker) && !tracker.is_capturing()
}

/// Launched work cannot be taken back, so a process that may have to yield
/// waits for its stream now and then: after each long kernel, or many short ones.
pub fn keep_queue_short(tracker: &Tracker, thread: &Thread, key: Key) {
    if !may_hold_launches(tracker) {
        return;
    }
    let Window { size, used } = thread.window.get();
    if used < size {
        thread.window.set(Window { size, used: used + 1 });
        return;
    }
    let waited = await_stream(tracker, key);
    if waited >= PATIENCE {
        fence(tracker, key, StepKind::OverdueWork);
    }
    thread.window.set(Window { size: next_size(size, waited), used: 1 });
}

/// Returns how long that took.
fn await_stream(tracker: &Tracker, key: Key) -> Duration {
    let start = sys::now();
    let mut waited = Duration::ZERO;
    while waited < PATIENCE && may_hold_launches(tracker) && has_work_to_await(tracker, key) {
        std::thread::sleep((waited / 16).clamp(SHORTEST_SLEEP, QUEUE_TIME / 4));
        waited = sys::now() - start;
    }
    waited
}

/// A stream that waits for the host might wait for this very thread.
fn has_work_to_await(tracker: &Tracker, key: Key) -> bool {
    let context = tracker.inspect(|state| {
        let lane = state.lanes.of_stream(key).filter(|lane| !lane.may_wait_for_host())?;
        let stream = lane.stream.clone();
        // The legacy stream answers for its partners too.
        let mut partners = state.lanes.partners_of(&stream);
        let includes_wait = key.is_legacy() && partners.any(|lane| lane.may_wait_for_host());
        (!includes_wait).then_some(stream.context.owner.context)
    });
    let Some(context) = context else { return false };
    let driver = &tracker.driver;
    let ask = || driver.relaxed(|| driver.has_work(key.handle)) == Some(true);
    if key.can_be_destroyed() { driver.within(context, ask) } else { ask() }
}

fn next_size(size: u8, waited: Duration) -> u8 {
    if waited.is_zero() {
        return size;
    }
    if waited < QUEUE_TIME / 3 {
        return (2 * size).min(MOST_LAUNCHES);
    }
    let share = QUEUE_TIME.div_duration_f64(waited).min(1.0);
    (f64::from(size) * share).max(1.0) as u8
}

/// While it lives, the process counts as busy, so that no lower one goes first.
pub struct PlaceInLine<'a>(&'a Tracker);

impl Drop for PlaceInLine<'_> {
    fn drop(&mut self) {
        self.0.change(|state| state.launches_at_gate -= 1);
    }
}

pub fn wait_while_closed(tracker: &Tracker) -> Option<PlaceInLine<'_>> {
    let page = tracker.link.page();
    let is_closed = || {
        page.gate() == Gate::Closed && sys::now() < page.lease_end() && may_hold_launches(tracker)
    };
    if !is_closed() {
        return None;
    }
    tracker.change(|state| state.launches_at_gate += 1);
    let place = PlaceInLine(tracker);
    while is_closed() {
        sys::futex_wait(page.gate_futex(), Gate::Closed as u32, Some(RECHECK));
    }
    Some(place)
}
