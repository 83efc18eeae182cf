//! The marks with which a program says where its jobs begin and end.

use super::start;
use super::state::State;
use super::tracker::Tracker;
use crate::sys;
use gpuprio_shared::JobBoard;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Marks have the watcher look this often whether the daemon is still there.
const CHECK_INTERVAL_NS: u64 = 100_000_000;

static NEXT_CHECK_NS: AtomicU64 = AtomicU64::new(0);

fn keep_joined(tracker: &Tracker, now: u64) {
    if tracker.starts_tracking() && now >= NEXT_CHECK_NS.load(Relaxed) {
        NEXT_CHECK_NS.store(now + CHECK_INTERVAL_NS, Relaxed);
        tracker.wakeup.wake(sys::futex_wake);
    }
}

fn mark(write: impl FnOnce(&mut State, u32, u64, &JobBoard)) {
    let now = sys::now().as_nanos() as u64;
    start::start_for_jobs();
    start::outside_hooks(|tracker, thread| {
        start::note_host_thread(tracker, thread);
        keep_joined(tracker, now);
        tracker.inspect(|state| write(state, thread.id(), now, &tracker.link.page().jobs));
    });
}

/// `release` is in nanoseconds of `CLOCK_MONOTONIC`.
pub fn begin_job(name: &[u8], release: u64) {
    mark(|state, thread, now, board| state.jobs.begin(thread, name, release, now, board));
}

pub fn end_job() {
    mark(|state, thread, now, board| state.jobs.end(thread, now, board));
}
