//! Keeps our questions away from a stream during a call that may draw it into a capture,
//! which a question would spoil.

use super::fence::fence_with_partners;
use super::state::Stream;
use super::thread::Thread;
use super::tracker::Tracker;
use crate::driver::{Handle, LEGACY};

/// While it lives, no new question names the stream, or the legacy one.
pub struct QueryGuard<'a> {
    tracker: &'a Tracker,
    pub stream: Stream,
}

impl<'a> QueryGuard<'a> {
    /// Fences the stream's earlier work. `None` if it is being captured already.
    pub fn new(tracker: &'a Tracker, thread: &Thread, handle: Handle) -> Option<Self> {
        let stream = tracker.live_stream(tracker.key(thread, handle)?)?;
        fence_with_partners(tracker, &stream);
        tracker.inspect(|state| state.guarded.push(handle));
        Some(Self { tracker, stream })
    }

    /// Returns when no earlier question of that kind is with the driver either.
    pub fn outwait_query(&self) {
        let Stream { key, is_blocking, .. } = self.stream;
        let concerns = |asked| asked == key.handle || (asked == LEGACY && is_blocking);
        self.tracker.outwait_query(|query| query.stream.is_some_and(concerns));
    }
}

impl Drop for QueryGuard<'_> {
    fn drop(&mut self) {
        self.tracker.inspect(|state| {
            let own = state.guarded.iter().position(|handle| *handle == self.stream.key.handle);
            if let Some(index) = own {
                state.guarded.swap_remove(index);
            }
        });
    }
}
