//! The simulator, on schedules small enough to follow.

use crate::{cpu, gpu, ms, safe_bounds, set};
use gpuprio_analysis::sim::{Scenario, Schedule, SimError, StretchKind, simulate};
use gpuprio_analysis::{TaskSet, Variant};
use gpuprio_core::Budget;

fn run(set: &TaskSet, variant: Variant, releases: &[&[f64]]) -> Schedule {
    let releases = releases.iter().map(|times| times.iter().copied().map(ms).collect());
    simulate(set, variant, &Scenario::with_releases(releases)).unwrap()
}

fn assert_spans(schedule: &Schedule, activity: StretchKind, expected: &[(f64, f64)]) {
    let spans = schedule.spans.iter().filter(|span| span.activity == activity);
    let expected = expected.iter().map(|(start, end)| (ms(*start), ms(*end)));
    assert_eq!(Vec::from_iter(spans.map(|span| (span.start, span.end))), Vec::from_iter(expected));
}

#[test]
fn a_higher_task_takes_the_gpu_and_gives_it_back() {
    let set = set(&[(100.0, 0, &[gpu(5.0)]), (100.0, 1, &[gpu(10.0)])]);
    let schedule = run(&set, Variant::IoctlSuspend, &[&[4.0], &[0.0]]);
    assert_spans(
        &schedule,
        StretchKind::Update,
        &[(0.0, 1.0), (4.0, 5.0), (10.2, 11.2), (18.4, 19.4)],
    );
    assert_spans(&schedule, StretchKind::Gpu(0), &[(5.0, 10.0)]);
    assert_spans(&schedule, StretchKind::Gpu(1), &[(1.0, 4.0), (11.2, 18.2)]);
    assert_eq!(schedule.responses, [[ms(6.0)], [ms(18.2)]]);
}

#[test]
fn a_spinner_keeps_its_core_and_a_sleeper_does_not() {
    let set = set(&[(100.0, 0, &[gpu(5.0)]), (100.0, 0, &[cpu(2.0)])]);
    assert_eq!(run(&set, Variant::IoctlSuspend, &[&[0.0], &[0.0]]).worst(1), ms(2.0));
    assert_eq!(run(&set, Variant::IoctlBusy, &[&[0.0], &[0.0]]).worst(1), ms(8.0));
}

#[test]
fn a_polled_task_keeps_the_gpu_through_its_cpu_work() {
    let set = set(&[(100.0, 0, &[gpu(1.0), cpu(10.0)]), (100.0, 1, &[gpu(1.0)])]);
    let schedule = run(&set, Variant::KthreadBusy, &[&[0.0], &[0.0]]);
    assert_spans(&schedule, StretchKind::Gpu(1), &[(13.2, 14.2)]);
}

#[test]
fn past_its_budget_a_task_is_best_effort() {
    let mut set = set(&[(100.0, 0, &[gpu(20.0)]), (100.0, 1, &[gpu(2.0)])]);
    set.tasks[0].budget = Some(Budget { runtime: ms(5.0), period: ms(100.0) });
    let schedule = run(&set, Variant::IoctlSuspend, &[&[0.0], &[0.0]]);
    assert_spans(&schedule, StretchKind::Gpu(1), &[(6.0, 8.0)]);
    assert!(schedule.reached_limit);
}

/// The plain equation, R = 5 + ⌈R / 10⌉ · 5, would give 10 ms.
#[test]
fn a_job_that_ends_on_the_gpu_can_lose_its_cpu_at_that_instant() {
    let mut set = set(&[(10.0, 0, &[cpu(5.0)]), (100.0, 0, &[gpu(5.0)])]);
    set.epsilon = ms(0.0);
    for variant in [Variant::IoctlSuspend, Variant::IoctlBusy] {
        assert_eq!(run(&set, variant, &[&[0.0, 10.0], &[0.0]]).worst(1), ms(15.0));
        assert_eq!(safe_bounds(&set, variant)[1], Some(ms(15.0)));
    }
}

#[test]
fn releases_must_be_a_period_apart() {
    let set = set(&[(10.0, 0, &[cpu(1.0)])]);
    let scenario = Scenario::with_releases([vec![ms(0.0), ms(9.0)]]);
    assert_eq!(simulate(&set, Variant::IoctlBusy, &scenario), Err(SimError::Scenario));
}
