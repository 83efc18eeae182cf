//! A call that puts work into a stream.

use super::barrier::inherit_waits;
use super::state::{Key, Stream, Ticket, Trailer};
use super::thread::{Place, Thread};
use super::tracker::Tracker;
use super::{bypass, gate};
use crate::driver::Handle;
use crate::sys::unnoticed;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// It returns once the work is queued.
    Queues,
    /// It may wait for the stream, and submit its work at any time until it returns.
    MayBlock,
}

/// A launch under way. It is counted when this is dropped.
pub struct Launch<'a> {
    tracker: &'a Tracker,
    thread: &'a Thread,
    place: &'a Place,
    /// It keeps the lane open until then.
    has_entered: bool,
}

impl<'a> Launch<'a> {
    /// Called before the call. `None` if it needs the lock.
    #[inline(always)]
    pub fn in_open_lane(
        tracker: &'a Tracker,
        thread: &'a Thread,
        handle: Handle,
        manner: Manner,
    ) -> Option<Self> {
        if !tracker.has_lanes() || !gate::is_open(tracker) {
            return None;
        }
        let place = thread.place(tracker.key(thread, handle)?)?;
        let Ticket { counter, epoch, trailer } = place.ticket.get()?;
        let must_enter = manner == Manner::MayBlock || trailer.is_some();
        let is_valid =
            if must_enter { counter.enter(epoch) } else { counter.read().epoch() == epoch };
        is_valid.then(|| Self { tracker, thread, place, has_entered: must_enter })
    }

    /// Called before the call. `None` if it is not tracked, or will run nothing.
    #[cold]
    pub fn in_any_lane(tracker: &'a Tracker, thread: &'a Thread, handle: Handle) -> Option<Self> {
        let open = || {
            if !tracker.starts_tracking() {
                return None;
            }
            let key = tracker.key(thread, handle)?;
            let stream = tracker.live_stream(key)?;
            inherit_waits(tracker, &stream);
            gate::keep_queue_short(tracker, thread, key);
            let _place_in_line = gate::wait_while_closed(tracker);
            open_lane(tracker, thread, &stream, Visibility::Seen)
        };
        let place = unnoticed(open)??;
        Some(Self { tracker, thread, place, has_entered: true })
    }
}

impl Drop for Launch<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        let Some(ticket) = self.place.ticket.get() else { return };
        let is_counted = if self.has_entered {
            leave(self.tracker, ticket)
        } else {
            ticket.counter.count_launch(ticket.epoch)
        };
        if !is_counted {
            count_in_new_epoch(self.tracker, self.thread, self.place.key(), Visibility::Seen);
        }
    }
}

/// Whether the hooks will see the stream's end.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Visibility {
    Seen,
    Hidden,
}

/// Enters a launch, and makes the process busy.
fn open_lane<'a>(
    tracker: &Tracker,
    thread: &'a Thread,
    stream: &Stream,
    visibility: Visibility,
) -> Option<&'a Place> {
    let may_end_unseen = visibility == Visibility::Hidden || bypass::is_possible();
    let needs_trailer =
        !stream.can_be_named_anywhere() || (may_end_unseen && stream.key.can_be_destroyed());
    let trailer = if needs_trailer { Some(new_trailer(tracker, stream)?) } else { None };
    let ticket = tracker.change(|state| {
        if state.is_exiting {
            return None;
        }
        tracker.link.page().renew_query();
        Some(state.lanes.lane_for(stream)?.open(trailer))
    })?;
    Some(thread.keep(stream.key, ticket))
}

fn new_trailer(tracker: &Tracker, stream: &Stream) -> Option<Trailer> {
    let recording_stream = stream.context.recording_stream(&tracker.driver, stream.key.handle)?;
    Some(Trailer { event: stream.context.take_event(&tracker.driver)?, recording_stream })
}

/// Ends a call that has entered. Returns whether its launch is counted.
#[inline]
fn leave(tracker: &Tracker, ticket: Ticket) -> bool {
    if let Some((event, stream)) = ticket.trailer {
        let is_current = ticket.counter.read().epoch() == ticket.epoch;
        let is_captured_unseen = || bypass::is_possible() && tracker.driver.is_captured(stream);
        if is_current && !is_captured_unseen() {
            tracker.driver.record(event.get(), stream);
        }
    }
    let is_counted = ticket.counter.leave_with_launch(ticket.epoch);
    if !is_counted {
        ticket.counter.leave();
    }
    is_counted
}

/// For a launch that has been made, but that no lane knows of.
#[cold]
fn count_in_new_epoch(tracker: &Tracker, thread: &Thread, key: Key, visibility: Visibility) {
    unnoticed(|| {
        while tracker.is_in_charge() && tracker.is_tracking() {
            let stream = tracker.live_stream(key)?;
            inherit_waits(tracker, &stream);
            let ticket = open_lane(tracker, thread, &stream, visibility)?.ticket.get()?;
            if leave(tracker, ticket) {
                break;
            }
        }
        Some(())
    });
}

fn note(tracker: &Tracker, thread: &Thread, handle: Handle, visibility: Visibility) {
    let key = unnoticed(|| tracker.starts_tracking().then(|| tracker.key(thread, handle))?);
    if let Some(key) = key.flatten() {
        count_in_new_epoch(tracker, thread, key, visibility);
    }
}

/// Called after a launch that has started the tracker.
pub fn note_launch(tracker: &Tracker, thread: &Thread, handle: Handle) {
    note(tracker, thread, handle, Visibility::Seen);
}

/// The runtime has launched by a way that no driver hook saw.
pub fn note_unseen_launch(tracker: &Tracker, thread: &Thread, handle: Handle) {
    tracker.runtime_hides_calls.store(true, Relaxed);
    note(tracker, thread, handle, Visibility::Hidden);
}
