//! The calls that can draw a stream into a capture. From then on a query would spoil
//! the capture, so the stream's earlier work gets an event first.

use super::barrier::{put_behind_fence, put_wait};
use super::query_guard::QueryGuard;
use super::state::{Key, State};
use super::thread::Thread;
use super::tracker::Tracker;
use crate::driver::{CAPTURE_WRONG_THREAD, Handle, PER_THREAD, SUCCESS};
use crate::sys::unnoticed;

fn guard<'a>(tracker: &'a Tracker, thread: &Thread, handle: Handle) -> Option<QueryGuard<'a>> {
    if !tracker.is_tracking() {
        return None;
    }
    QueryGuard::new(tracker, thread, handle).inspect(QueryGuard::outwait_query)
}

/// Captures are noted without a daemon too, so this does not ask for the context.
fn capture_key(thread: &Thread, handle: Handle) -> Key {
    let thread = if handle == PER_THREAD { thread.id() } else { 0 };
    Key { handle, context: 0, thread }
}

fn forget_capture(state: &mut State, key: Key) {
    state.captures.retain(|other| *other != key);
}

pub fn begin_capture(
    tracker: &Tracker,
    thread: &Thread,
    handle: Handle,
    begin: impl FnOnce() -> usize,
) -> usize {
    let key = capture_key(thread, handle);
    let note_capture = |state: &mut State| {
        let is_new = !state.captures.contains(&key);
        if is_new {
            state.captures.push(key);
        }
        is_new
    };
    let prepared = unnoticed(|| {
        let is_new = tracker.change(note_capture);
        (is_new, guard(tracker, thread, handle))
    });
    let result = begin();
    if let Some((true, _)) = prepared
        && result as u32 != SUCCESS
    {
        unnoticed(|| tracker.change(|state| forget_capture(state, key)));
    }
    result
}

/// Called after the program's call. Most failures end the capture too.
pub fn end_capture(tracker: &Tracker, thread: &Thread, handle: Handle, result: u32) {
    if result != CAPTURE_WRONG_THREAD {
        unnoticed(|| tracker.change(|state| forget_capture(state, capture_key(thread, handle))));
    }
}

/// `put` makes the stream wait for `event`. If that is a captured event, the stream
/// joins the capture. If it follows only GPU work of ours, the wait needs no watching,
/// since that work keeps the process busy.
pub fn wait_for_event(
    tracker: &Tracker,
    thread: &Thread,
    handle: Handle,
    event: Handle,
    put: impl FnOnce() -> usize,
) -> usize {
    let record = unnoticed(|| tracker.inspect(|state| state.records.get(event))).flatten();
    let follows_own_work = record.is_some_and(|record| !record.is_behind_wait);
    if !tracker.is_capturing() {
        return if follows_own_work { put() } else { put_wait(tracker, thread, handle, put) };
    }
    match &unnoticed(|| guard(tracker, thread, handle)).flatten() {
        Some(guard) if !follows_own_work => put_behind_fence(tracker, &guard.stream, put),
        _ => put(),
    }
}
