//! Calls that make a stream wait for something other than the GPU: a host function, a
//! value, a semaphore, a DLA task or another process. An event of ours on either side
//! shows when the work before the wait has ended, and when the wait has.

use super::fence::{fence, fence_with_partners};
use super::rank::Facts;
use super::shelter::Shelter;
use super::state::{Lane, StepKind, Stream};
use super::thread::{Thread, with_thread};
use super::tracker::Tracker;
use crate::driver::{Event, Handle, SUCCESS};
use crate::sys::unnoticed;
use std::sync::Arc;

/// `put` is the program's call.
pub fn put_wait(
    tracker: &Tracker,
    thread: &Thread,
    handle: Handle,
    put: impl FnOnce() -> usize,
) -> usize {
    let prepare = || tracker.starts_tracking().then(|| Shelter::new(tracker, thread, handle))?;
    let shelter = unnoticed(prepare).flatten();
    let result = put();
    if let Some(shelter) = shelter.filter(|_| result as u32 == SUCCESS) {
        unnoticed(|| note_wait(tracker, &shelter.stream));
    }
    result
}

/// The stream has been given a wait, and its earlier work has been fenced.
pub fn note_wait(tracker: &Tracker, stream: &Stream) {
    if let Some(end) = stream.context.mark(&tracker.driver, stream.key.handle) {
        push_waits(tracker, stream, [end]);
    }
}

fn push_waits(tracker: &Tracker, stream: &Stream, ends: impl IntoIterator<Item = Arc<Event>>) {
    let facts = with_thread(|thread| Facts::of(tracker, thread));
    tracker.change(|state| {
        let slot = state.slot_for(&facts.thread, stream);
        let Some(lane) = state.lanes.lane_for(stream) else { return };
        for end in ends {
            lane.push_wait(end, slot);
        }
    });
}

/// Called before something goes into the stream. The legacy stream and the blocking
/// ones wait for each other, and so for each other's waits.
pub fn inherit_waits(tracker: &Tracker, stream: &Stream) {
    if !stream.is_blocking || !tracker.has_waits() {
        return;
    }
    let ends = tracker.inspect(|state| {
        let of_partners = state.lanes.partners_of(stream).filter_map(Lane::last_wait);
        let mut ends: Vec<_> = of_partners.cloned().collect();
        if let Some(own) = state.lanes.of_stream(stream.key) {
            ends.retain(|end| !own.waits_for(end));
        }
        ends
    });
    if ends.is_empty() {
        return;
    }
    if stream.key.is_legacy() {
        fence_with_partners(tracker, stream);
    } else {
        fence(tracker, stream.key, StepKind::Work);
    }
    push_waits(tracker, stream, ends);
}
