//! `rt_runtime` and the stock driver's limit throttle from below.

use crate::lab::*;
use gpuprio_api::status::State::Parked;
use gpuprio_emulator::record::Entry;

/// Under these settings, a priority that is throttled stays so.
const ONCE: &str = "[daemon]\nrt_runtime = '500ms'\nrt_period = '1h'";

#[test]
fn a_throttled_priority_is_best_effort_and_a_higher_one_keeps_its_protection() {
    for driver in ALL_DRIVERS {
        let lab = Lab::new(driver, ONCE);
        let mut background = lab.background();
        let mut greedy = lab.puppet(10);
        let mut high = lab.puppet(90);
        greedy.obey("begin");
        await_that("rt_runtime is used up", || lab.status().throttled);
        background.obey("run 0 1");
        lab.assert_held_back(&mut high, &mut background);
        lab.assert_held_back(&mut high, &mut greedy);
        assert!(lab.listed(&greedy).throttled);
        assert!(!lab.listed(&high).throttled);
    }
}

#[test]
fn a_higher_prioritys_time_counts_against_the_lower_ones() {
    let lab = Lab::new("patched", ONCE);
    let mut background = lab.background();
    let mut middle = lab.puppet(10);
    let mut high = lab.puppet(90);
    high.obey("begin");
    await_that("rt_runtime is used up", || lab.status().throttled);
    high.obey("end");
    middle.obey("begin");
    lab.await_process(&middle, "is throttled", |process| process.throttled);
    background.obey("run 0 1");
    assert!(lab.updates().iter().all(|update| update.parked != [background.pid]));
}

#[test]
fn a_throttle_ends_once_the_lower_ones_have_had_the_rest_of_the_period() {
    let lab = Lab::new("patched", "[daemon]\nrt_runtime = '100ms'\nrt_period = '200ms'");
    let low = lab.hog();
    let mut high = lab.puppet(70);
    high.obey("begin");
    let updates = eventually("it holds a third time", || {
        let all = lab.updates().into_iter();
        let updates: Vec<_> = all.skip_while(|update| update.parked.is_empty()).collect();
        (updates.len() >= 5).then_some(updates)
    });
    let parked: Vec<_> = updates.iter().map(|update| update.parked == [low.pid]).collect();
    assert_eq!(parked[..5], [true, false, true, false, true]);
    assert!(lab.gpu_time(&low, updates[1].end, updates[2].start) > 0);
}

#[test]
fn on_stock_a_process_that_holders_park_in_turn_gets_a_slice_before_the_watchdog_fires() {
    let lab = Lab::new("stock", "");
    let low = lab.hog();
    // Each takes over long before the one below it is throttled, for six seconds in all.
    let mut holders: Vec<_> = (1..=15).map(|level| lab.puppet(5 * level)).collect();
    let start = now();
    holders[0].obey("begin");
    lab.await_state(&low, Parked);
    let parked = now();
    for holder in &mut holders[1..] {
        pause(400);
        holder.obey("begin");
    }
    let end = now();
    lab.assert_no_watchdog();

    let slice = |entry| match entry {
        Entry::Run { pid, start, .. } if pid == low.pid && start > parked => Some(start),
        _ => None,
    };
    let first = lab.record().into_iter().find_map(slice).expect("it gets a slice");
    assert!(first >= start + 2_900_000_000, "it ran after {} ms", (first - start) / 1_000_000);
    assert!(lab.gpu_time(&low, parked, end) < (end - parked) / 20, "that is more than a slice");
    drop(holders);
    lab.assert_reported("slice", None);
}
