//! The safe bound, against sums worked out term by term.

use crate::{cpu, gpu, ms, safe_bounds, set};
use gpuprio_analysis::{Finding, SAFE, Segment, TaskOutcome, TaskSet, Variant, analyze};
use gpuprio_core::Budget;

const IOCTL: [Variant; 2] = [Variant::IoctlSuspend, Variant::IoctlBusy];

fn last(set: &TaskSet, variant: Variant) -> Option<std::time::Duration> {
    *safe_bounds(set, variant).last().unwrap()
}

fn findings(set: &TaskSet, variant: Variant) -> Vec<Finding> {
    analyze(set, variant, SAFE).unwrap().findings
}

#[test]
fn a_higher_job_costs_its_work_two_updates_and_a_linger() {
    let set = set(&[(100.0, 0, &[gpu(10.0)]), (100.0, 1, &[gpu(20.0)])]);
    for variant in IOCTL {
        assert_eq!(safe_bounds(&set, variant), [Some(ms(12.0)), Some(ms(21.0 + 12.2))]);
    }
    assert_eq!(last(&set, Variant::KthreadBusy), Some(ms(22.0 + 13.2)));
}

#[test]
fn gpu_work_does_not_delay_a_long_cpu_segment() {
    let set = set(&[(20.0, 0, &[gpu(5.0)]), (400.0, 1, &[cpu(200.0), gpu(1.0)])]);
    for variant in IOCTL {
        assert_eq!(last(&set, variant), Some(ms(202.0 + 7.2)));
    }
}

#[test]
fn cpu_work_does_not_delay_a_long_gpu_segment() {
    let set = set(&[(10.0, 0, &[cpu(5.0)]), (400.0, 0, &[cpu(1.0), gpu(99.0), cpu(1.0)])]);
    for variant in IOCTL {
        assert_eq!(last(&set, variant), Some(ms(102.0 + 2.0 * 5.0)));
    }
}

#[test]
fn an_explicit_holder_passes_its_preemption_on() {
    let mut set =
        set(&[(200.0, 0, &[cpu(50.0)]), (200.0, 0, &[gpu(10.0)]), (200.0, 1, &[gpu(10.0)])]);
    assert_eq!(last(&set, Variant::IoctlSuspend), Some(ms(23.2)));
    set.tasks[1].explicit = true;
    assert_eq!(last(&set, Variant::IoctlSuspend), Some(ms(73.2)));
}

#[test]
fn launches_split_a_segment_only_where_a_gap_can_outlast_the_linger() {
    let many = |misc| Segment::Gpu {
        time: ms(10.0),
        best: ms(10.0),
        misc: ms(misc),
        launches: 500,
        gap: None,
        queued: None,
    };
    let alone = |misc| last(&set(&[(100.0, 0, &[many(misc)])]), Variant::IoctlSuspend);
    assert_eq!(alone(0.1), Some(ms(10.1 + 1.0)));
    assert_eq!(alone(0.5), Some(ms(10.5 + 1.0 + 2.0 * 2.0)));
    let preempted = set(&[(100.0, 0, &[cpu(3.0)]), (100.0, 0, &[many(0.1)])]);
    assert_eq!(last(&preempted, Variant::IoctlSuspend), Some(ms(11.1 + 3.0 + 2.0)));
}

#[test]
fn the_daemons_core_pays_for_lower_tasks_and_needs_their_bounds() {
    let mut set = set(&[(100.0, 9, &[cpu(5.0)]), (50.0, 1, &[gpu(2.0)])]);
    assert_eq!(safe_bounds(&set, Variant::IoctlSuspend)[0], Some(ms(7.0)));
    set.tasks[1].segments = vec![gpu(49.5)];
    let report = analyze(&set, Variant::IoctlSuspend, SAFE).unwrap();
    assert!(
        matches!(report.tasks[..], [TaskOutcome::Needs(1), TaskOutcome::Misses(_)]),
        "{report:?}"
    );
}

#[test]
fn a_task_that_misses_but_ends_within_its_period_leaves_others_their_bounds() {
    let mut set = set(&[(100.0, 0, &[gpu(10.0)]), (100.0, 1, &[gpu(20.0)])]);
    set.tasks[0].deadline = ms(5.0);
    assert_eq!(safe_bounds(&set, Variant::IoctlBusy), [None, Some(ms(33.2))]);
}

#[test]
fn best_effort_tasks_delay_nobody() {
    let mut set = set(&[(100.0, 0, &[gpu(10.0)]), (1.0, 0, &[cpu(50.0), gpu(50.0)])]);
    set.tasks[1].priority = 0;
    let report = analyze(&set, Variant::IoctlBusy, SAFE).unwrap();
    assert!(report.is_schedulable);
    assert_eq!(
        (report.tasks[0].bound(), &report.tasks[1]),
        (Some(ms(11.0)), &TaskOutcome::BestEffort)
    );
}

#[test]
fn limits_that_can_be_reached_are_findings() {
    let mut set = set(&[(100.0, 0, &[gpu(96.0)])]);
    assert!(matches!(findings(&set, Variant::IoctlSuspend)[..], [Finding::RtLimit(_)]));
    set.rt_limit.runtime = set.rt_limit.period;
    assert_eq!(findings(&set, Variant::IoctlSuspend), []);
    set.tasks[0].segments = vec![gpu(10.0)];
    set.tasks[0].budget = Some(Budget { runtime: ms(10.0), period: ms(100.0) });
    assert!(matches!(findings(&set, Variant::IoctlSuspend)[..], [Finding::Budget { task: 0, .. }]));
    set.tasks[0].budget = Some(Budget { runtime: ms(12.0), period: ms(100.0) });
    assert_eq!(findings(&set, Variant::IoctlSuspend), []);
}

#[test]
fn a_full_core_is_not_an_overloaded_one() {
    let mut set = set(&[(10.0, 0, &[cpu(1.0)]), (10.0, 0, &[cpu(2.0)]), (10.0, 0, &[cpu(7.0)])]);
    assert!(analyze(&set, Variant::IoctlBusy, SAFE).unwrap().is_schedulable);
    set.tasks[2].segments = vec![cpu(7.1)];
    assert!(matches!(
        findings(&set, Variant::IoctlBusy)[..],
        [Finding::OverloadedCore { cpu: 0, .. }]
    ));
}
