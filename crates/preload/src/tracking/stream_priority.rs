//! Gives a stream a priority in CUDA that follows the thread which launches into it. That
//! decides whose blocks come next, and so helps against a long graph of a lower thread.

use super::rank::Rank;
use super::state::{Raised, Stream};
use super::tracker::Tracker;

/// The stream priority for `rank`, from 0 for the lowest thread to `greatest` for the highest.
fn scaled(rank: Rank, greatest: i32) -> i32 {
    let steps = greatest.unsigned_abs().min(u8::MAX.into());
    let range = u32::from(rank.highest - rank.lowest).max(1);
    -((steps * u32::from(rank.own - rank.lowest)).div_ceil(range) as i32)
}

/// Called before a launch. A stream never gets less than the program has given it. The
/// default streams have no priority to set.
pub fn follow(tracker: &Tracker, stream: &Stream, rank: Rank) {
    if !stream.key.can_be_destroyed() {
        return;
    }
    let driver = &tracker.driver;
    let handle = stream.key.handle;
    let known = tracker.inspect(|state| state.lanes.raised.get(handle));
    if known.is_none() && rank.own == rank.lowest {
        return;
    }
    let Some(greatest) = stream.context.greatest_stream_priority(driver) else { return };
    let wanted = scaled(rank, greatest);
    if known.is_some_and(|known| known.wanted == wanted) {
        return;
    }
    let Some(current) = driver.stream_priority(handle) else { return };
    // One that is not as we left it has got its priority from the program since.
    let as_left = known.filter(|known| known.own.min(known.wanted) == current);
    let own = as_left.map_or(current, |known| known.own);
    let raised = Raised { stream: handle, context: stream.context.owner.context, own, wanted };
    if tracker.inspect(|state| state.lanes.raised.insert(raised)) && own.min(wanted) != current {
        driver.set_stream_priority(handle, own.min(wanted));
    }
}
