//! The page, on one thread. `loom.rs` has the hand-overs between two.

use gpuprio_core::{Claim, GpuSet};
use gpuprio_shared::{Activity, History, OwnGpus, SegmentCounter, SlotState, WorkBoard};
use std::time::Duration;

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[test]
fn one_wish_gives_one_ring_and_a_slot_with_a_new_meaning_needs_none() {
    let board = WorkBoard::default();
    let gpus = GpuSet::only(0);
    let publish = |priority, activity| {
        let claim = Claim { priority, deadline: None };
        let slot = SlotState { claim, gpus, start: ms(1), activity };
        board.publish(OwnGpus { used: gpus, among: 1 }, [(0, slot)], Default::default())
    };
    let idle = Activity::IdleSince(Duration::MAX);
    assert!(publish(None, idle));
    assert_ne!(board.slot(0).activity, Activity::Busy);
    board.want_rings();
    assert!(!publish(None, idle));
    assert!(publish(None, Activity::Busy));
    assert!(!publish(None, idle));
    assert!(publish(Some(80), idle));
}

#[test]
fn work_within_linger_is_one_segment() {
    let history = History::<4>::default();
    let mut counter = SegmentCounter::default();
    assert_eq!((counter.activity(), counter.work(ms(9))), (Activity::IdleSince(ms(0)), ms(0)));
    for (start, end) in [(1, 20), (21, 30), (32, 40)] {
        counter.begin(ms(start), ms(2));
        assert_eq!(counter.activity(), Activity::Busy);
        counter.end(ms(end), 3, start == 1);
        history.write(&counter);
    }
    let [(1, first), (2, second)] = history.after(0).unwrap()[..] else { panic!("two segments") };
    assert_eq!((first.start, first.end, first.pauses), (ms(1), Some(ms(30)), ms(1)));
    assert_eq!((first.launches, first.explicit, second.explicit), (6, true, false));
    assert_eq!(history.counter().unwrap().work(ms(99)), ms(36));
}

#[test]
fn a_reader_that_falls_behind_gets_the_newest() {
    let history = History::<4>::default();
    let mut counter = SegmentCounter::default();
    for start in 1..=10 {
        counter.begin(ms(start), ms(0));
        counter.end(ms(start), 1, false);
        history.write(&counter);
    }
    let starts = |known| history.after(known).unwrap().into_iter().map(|(n, s)| (n, s.start));
    assert!(starts(2).eq((7..=10).map(|number| (number, ms(number)))));
    assert!(starts(9).eq([(10, ms(10))]) && starts(u64::MAX).eq([]));
}
