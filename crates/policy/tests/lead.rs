//! `lead`: which work is foreseen, and what the scheduler does with that.

use gpuprio_core::{Budget, Claim, IdlePriorities, Pid, Priority, Time};
use gpuprio_policy::{Beat, Event, Lead, Limits, Scheduler, Terms};
use std::time::Duration;

const LEAD: Duration = Duration::from_millis(1);

const BUSY: Event = Event::Busy {
    slot: 0,
    claim: Claim { priority: None, deadline: None },
    segment: Duration::ZERO,
};

fn at(micros: u64) -> Time {
    Time::from_micros(micros)
}

/// For each start whether a lead has covered it, and how many leads there were.
fn follow(starts: impl IntoIterator<Item = u64>) -> (Vec<bool>, usize) {
    let mut beat = Beat::default();
    let mut pending: Option<Lead> = None;
    let mut covered = Vec::new();
    let mut leads = 0;
    for start in starts.into_iter().map(at) {
        covered.push(pending.is_some_and(|lead| (lead.from..=lead.until).contains(&start)));
        if let Some(lead) = beat.observe(start, LEAD) {
            assert!(lead.from > start && lead.until - lead.from == 2 * LEAD);
            pending = Some(lead);
            leads += 1;
        }
    }
    (covered, leads)
}

/// Numbers below `limit` that follow no pattern.
fn noise(limit: u64) -> impl Iterator<Item = u64> {
    let next = |state: &u64| Some(state.wrapping_mul(6364136223846793005).wrapping_add(1));
    std::iter::successors(Some(1), next).map(move |state| (state >> 33) % limit)
}

fn sums(intervals: impl Iterator<Item = u64>) -> impl Iterator<Item = u64> {
    intervals.scan(0, |sum, interval| {
        *sum += interval;
        Some(*sum)
    })
}

#[test]
fn steady_work_is_led_from_its_sixth_job_through_jitter_and_drift() {
    let drifting = sums((0..1000).map(|job| 33_333 + 10 * job));
    let (covered, _) = follow(drifting.zip(noise(400)).map(|(start, late)| start + late));
    assert_eq!(covered.iter().position(|it| *it), Some(5));
    assert!(covered[5..].iter().all(|it| *it));
}

#[test]
fn a_late_or_dropped_job_costs_one_lead_and_a_new_rate_a_few() {
    let starts = (1..=40).filter(|job| *job != 20).map(|job| job * 20_000);
    let (covered, _) = follow(starts.map(|start| start + 5000 * u64::from(start == 200_000)));
    let missed: Vec<_> = (5..covered.len()).filter(|job| !covered[*job]).collect();
    assert_eq!(missed, [9, 19]);

    for period in [10_000, 27_000, 100_000] {
        let (covered, _) = follow(sums([20_000; 20].into_iter().chain([period; 20])));
        assert!(covered[25..].iter().all(|it| *it), "{period}: {covered:?}");
    }
}

#[test]
fn of_a_job_with_several_segments_the_first_is_led() {
    let jobs = (1..=30).flat_map(|job| [0, 3000, 9000].map(|offset| job * 40_000 + offset));
    let (covered, _) = follow(jobs);
    assert!(covered[18..].chunks(3).all(|job| job == [true, false, false]), "{covered:?}");
}

#[test]
fn it_is_off_above_a_quarter_of_the_period() {
    for (period, is_led) in [(500, false), (2000, false), (3900, false), (4100, true)] {
        assert_eq!(follow((1..100).map(|job| job * period)).1 > 0, is_led, "{period}");
    }
}

#[test]
fn it_stops_when_the_work_is_no_longer_periodic() {
    for longest in [4000, 60_000, 1_000_000] {
        let (_, leads) = follow(sums([20_000; 20].into_iter().chain(noise(longest).take(2000))));
        assert!((16..60).contains(&leads), "{leads} leads with pauses up to {longest}");
    }
}

const HIGH: Pid = Pid(1);
const LOW: Pid = Pid(2);

/// The work of `HIGH` is due at 10 ms. `LOW` is busy, with this priority.
fn expecting(high: Terms, low: u8) -> Scheduler {
    let mut scheduler = Scheduler::new(2, None);
    let low = Terms { priority: Priority::saturating(low.into()), ..Terms::default() };
    for (pid, terms) in [(HIGH, high), (LOW, low)] {
        scheduler.apply(at(0), pid, Event::Admit(terms));
        let limits = Limits { deadline: Some(at(100_000)), ..Limits::default() };
        scheduler.apply(at(0), pid, Event::Limit(limits));
    }
    scheduler.apply(at(0), LOW, BUSY);
    let lead = Lead { from: at(9000), until: at(11_000) };
    scheduler.apply(at(0), HIGH, Event::Expect { slot: 0, claim: Claim::default(), lead });
    scheduler
}

fn high() -> Terms {
    Terms { priority: Priority::saturating(70), ..Terms::default() }
}

fn parked_at(scheduler: &mut Scheduler, micros: u64) -> Vec<Pid> {
    scheduler.advance(at(micros));
    scheduler.standings().filter(|it| it.parked).map(|it| it.pid).collect()
}

#[test]
fn the_floor_rises_for_the_lead_and_falls_if_no_work_comes() {
    let mut scheduler = expecting(high(), 10);
    // Its other threads do not get it parked by its own lead.
    scheduler.apply(
        at(0),
        HIGH,
        Event::IdlePriorities(IdlePriorities { waiting: None, lowest: Some(0) }),
    );
    assert_eq!(parked_at(&mut scheduler, 8999), [HIGH]);
    assert_eq!(scheduler.next_deadline(), Some(at(9000)));
    assert_eq!(parked_at(&mut scheduler, 9000), [LOW]);
    assert!(scheduler.is_leading(HIGH) && !scheduler.standings().next().unwrap().busy);
    assert_eq!(parked_at(&mut scheduler, 11_000), [HIGH]);
}

#[test]
fn the_work_ends_the_lead_and_so_does_a_release() {
    let mut scheduler = expecting(high(), 10);
    scheduler.apply(at(9500), HIGH, BUSY);
    scheduler.apply(at(9600), HIGH, Event::Idle { slot: 0, since: at(9600) });
    assert_eq!(parked_at(&mut scheduler, 9600), []);

    let mut scheduler = expecting(high(), 10);
    scheduler.apply(at(5000), HIGH, Event::Release);
    assert_eq!(parked_at(&mut scheduler, 10_000), []);
}

#[test]
fn it_counts_against_the_budget_and_rt_runtime_and_starts_no_deadline() {
    let budget = Budget { runtime: at(500), period: at(100_000) };
    let mut with_budget = expecting(Terms { budget: Some(budget), ..high() }, 10);
    let mut with_limit = expecting(high(), 0);
    with_limit.set_rt_limit(Some(budget));
    for scheduler in [&mut with_budget, &mut with_limit] {
        assert_eq!(parked_at(scheduler, 9499), [LOW]);
        assert!(!parked_at(scheduler, 9500).contains(&LOW));
    }
    assert_eq!(parked_at(&mut expecting(high(), 70), 10_000), []);
}
