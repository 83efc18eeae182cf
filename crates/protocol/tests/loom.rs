//! The lock-free hand-overs of the page and of the interposer, in every order
//! that weak memory allows. The shipped source is built here on loom's atomics.
#![allow(dead_code, reason = "the modules have more than their hand-overs")]

#[path = "../src/annex.rs"]
mod annex;
#[path = "../../preload/src/tracking/state/counter.rs"]
mod counter;
#[path = "../src/gpus.rs"]
mod gpus;
#[path = "../src/history.rs"]
mod history;
#[path = "../src/page.rs"]
mod page;
#[path = "../src/pattern.rs"]
mod pattern;
#[path = "../src/threads.rs"]
mod threads;
#[path = "../../preload/src/tracking/state/wakeup.rs"]
mod wakeup;

use annex::{Annex, Rest, SlotState};
use atomic::Ordering::Relaxed;
use atomic::{AtomicBool, AtomicU64};
use gpus::{GpuSet, MAX_GPUS, Uuid, can_meet};
use history::{History, Tally};
use loom::sync::{Condvar, Mutex, atomic};
use page::{Activity, Gate, Page};
use pattern::ThreadPattern;
use std::sync::Arc;
use std::time::Duration;
use threads::{Claim, MAX_THREAD_RULES, ThreadTerms};

const SECOND: Duration = Duration::from_secs(1);

/// Runs `here` and `there` side by side in every way, and `check` after both.
fn race<S: Send + Sync + 'static, A: 'static, B: 'static>(
    new: fn() -> S,
    here: fn(&S) -> A,
    there: fn(&S) -> B,
    check: fn(&S, A, B),
) {
    loom::model(move || {
        // loom's own main thread has too small a stack for a page.
        let body = move || {
            let shared = Arc::new(new());
            let copy = Arc::clone(&shared);
            let other = loom::thread::spawn(move || there(&copy));
            let result = here(&shared);
            check(&shared, result, other.join().unwrap());
        };
        loom::thread::Builder::new().stack_size(1 << 19).spawn(body).unwrap().join().unwrap();
    });
}

fn tally(starts: &[u32]) -> Tally {
    let mut tally = Tally::default();
    for start in starts {
        tally.begin(*start * SECOND, Duration::ZERO);
        tally.end((start + 1) * SECOND, (*start).into(), false);
    }
    tally
}

#[test]
fn the_daemon_sees_a_change_or_is_rung_for_it() {
    race(
        Page::default,
        |page| {
            page.want_ring(true);
            page.activity()
        },
        |page| page.publish(&tally(&[1])),
        |_, seen, rung| assert!(rung || seen == Activity::IdleSince(2 * SECOND)),
    );
}

#[test]
fn the_daemon_sees_a_slot_with_its_claim_or_is_rung_for_it() {
    const CLAIM: Claim = Claim { priority: Some(80), deadline: Some(SECOND) };
    const BUSY: SlotState = SlotState { claim: CLAIM, start: SECOND, activity: Activity::Busy };
    race(
        Annex::default,
        |annex| {
            annex.want_rings();
            annex.slot(3)
        },
        |annex| {
            annex.write_slot(3, BUSY);
            annex.announce(1 << 3, Rest::default())
        },
        |_, seen, rung| assert!(seen == BUSY || (rung && seen.activity != Activity::Busy)),
    );
}

#[test]
fn a_closed_gate_comes_with_its_lease_and_a_priority_with_its_core() {
    race(
        Page::default,
        |page| {
            assert!(page.gate() == Gate::Open || page.lease_end() == SECOND);
            assert!(page.priority() == 0 || page.cpu() == 3);
        },
        |page| {
            page.set_gate(Gate::Closed, SECOND);
            page.set_terms(70, SECOND, 3);
        },
        |page, (), ()| assert_eq!(page.gate(), Gate::Closed),
    );
}

#[test]
fn no_half_written_segment_is_read() {
    race(
        || {
            let history = History::<1>::default();
            history.write(&tally(&[1]));
            history
        },
        |history| history.tally(),
        |history| history.write(&tally(&[1, 5])),
        |_, seen, ()| assert!([None, Some(tally(&[1])), Some(tally(&[1, 5]))].contains(&seen)),
    );
}

/// A lane's counter, and how much work its stream has been given.
type Lane = (counter::Counter, AtomicU64);

/// Closes the lane as the watcher does, and returns how much work it saw done.
fn close((counter, queued): &Lane) -> Option<u64> {
    let reading = counter.read();
    let seen = queued.load(Relaxed);
    counter.close(reading).then_some(seen)
}

#[test]
fn a_lane_never_closes_on_a_counted_launch_that_was_not_seen() {
    race(
        Lane::default,
        close,
        |(counter, queued)| {
            let launch = |_: &u64| {
                let before = counter.read();
                queued.fetch_add(1, Relaxed);
                before.epoch() == counter::Epoch::default() && counter.count_launch(before)
            };
            (0..2).take_while(launch).count() as u64
        },
        |_, seen, counted| assert!(seen.map_or(counted == 2, |seen| seen >= counted)),
    );
}

#[test]
fn a_lane_never_closes_inside_a_call_that_has_entered_it() {
    race(
        Lane::default,
        close,
        |(counter, queued)| {
            let epoch = counter::Epoch::default();
            let has_entered = counter.enter(epoch);
            if has_entered {
                queued.fetch_add(1, Relaxed);
                assert!(counter.leave_with_launch(epoch));
            }
            u64::from(has_entered)
        },
        |_, seen, launches| assert_eq!(seen.unwrap_or(1), launches),
    );
}

#[test]
fn the_watcher_never_sleeps_through_a_segment() {
    // The lock and the condition stand for the futex. loom fails a thread that never wakes.
    race(
        <(wakeup::Wakeup, AtomicBool, Mutex<()>, Condvar)>::default,
        |(wakeup, busy, kernel, queue)| {
            let wait = |word: &atomic::AtomicU32| {
                let guard = kernel.lock().unwrap();
                if word.load(Relaxed) == wakeup::ASLEEP {
                    drop(queue.wait(guard));
                }
            };
            wakeup.sleep(|| busy.load(Relaxed), wait);
            busy.load(Relaxed)
        },
        |(wakeup, busy, kernel, queue)| {
            busy.store(true, Relaxed);
            wakeup.wake(|_| {
                let _guard = kernel.lock();
                queue.notify_one();
            });
        },
        |_, sees_work, ()| assert!(sees_work),
    );
}
