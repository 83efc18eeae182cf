//! A call of ours about a stream or an event that the calling thread is not using.
//!
//! It is noted as the state's `query` under the lock. Then the lock is let go, since the
//! driver may block. A call that would end the stream or its context finds it there.
//! Whoever makes one holds the tracker's `query_turn`.

use super::state::{Query, State};
use super::tracker::Tracker;
use crate::driver::Handle;

pub fn begin(state: &mut State, context: Handle, stream: Option<Handle>) {
    state.query = Some(Query { context, stream, destruction: None });
}

/// Notes the answer, and ends the query. A stream that the program has destroyed
/// meanwhile goes first, while its context must still wait for us.
pub fn conclude(tracker: &Tracker, note_answer: impl FnOnce(&mut State)) {
    let destruction = tracker.change(|state| {
        note_answer(state);
        let destruction = state.query.as_mut().and_then(|query| query.destruction.take());
        if destruction.is_none() {
            state.query = None;
        }
        destruction
    });
    if let Some(destroy) = destruction {
        destroy();
        tracker.change(|state| state.query = None);
    }
}
