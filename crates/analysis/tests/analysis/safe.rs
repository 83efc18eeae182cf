//! The safe bound, against sums worked out term by term and against the plain bound.

use crate::{cpu, gpu, ms, safe_bounds, set};
use gpuprio_analysis::hunt::small_set;
use gpuprio_analysis::study::{Study, Sweep, Test, verdicts};
use gpuprio_analysis::{
    Baseline, Budget, Finding, Method, Segment, TaskOutcome, TaskSet, Variant, analyze,
};

const IOCTL: [Variant; 2] = [Variant::IoctlSuspend, Variant::IoctlBusy];

fn last(set: &TaskSet, variant: Variant) -> Option<std::time::Duration> {
    *safe_bounds(set, variant).last().unwrap()
}

fn findings(set: &TaskSet, variant: Variant) -> Vec<Finding> {
    analyze(set, variant, Method::Safe).unwrap().findings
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
    let report = analyze(&set, Variant::IoctlSuspend, Method::Safe).unwrap();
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
    let report = analyze(&set, Variant::IoctlBusy, Method::Safe).unwrap();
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
    assert!(analyze(&set, Variant::IoctlBusy, Method::Safe).unwrap().is_schedulable);
    set.tasks[2].segments = vec![cpu(7.1)];
    assert!(matches!(
        findings(&set, Variant::IoctlBusy)[..],
        [Finding::OverloadedCore { cpu: 0, .. }]
    ));
}

#[test]
fn it_is_never_above_the_plain_bound() {
    let large = (0..1500).map(|seed| {
        let mut set = Study::Compare.parameters(Sweep::Utilisation, 0.3).generate(seed);
        set.daemon_cpu = seed as usize % 8;
        set
    });
    let small = (0..6000).map(|seed| {
        let mut set = small_set(seed, IOCTL[seed as usize % 2]);
        for task in &mut set.tasks {
            task.explicit = false;
            task.gpu_priority = None;
            for segment in &mut task.segments {
                if let Segment::Gpu { launches, .. } = segment {
                    *launches = 1;
                }
            }
        }
        set
    });
    let mut compared = 0;
    for set in large.chain(small) {
        for variant in IOCTL {
            let plain = Baseline::Plain.bounds(&set, variant.spins()).unwrap();
            // On the daemon's core, the plain bound takes for granted that lower tasks are on time.
            let is_whole =
                set.tasks.iter().zip(&plain).all(|(t, b)| b.is_some() || !t.is_real_time());
            if !is_whole && set.tasks.iter().any(|task| task.cpu == set.daemon_cpu) {
                continue;
            }
            for (safe, plain) in safe_bounds(&set, variant).iter().zip(plain) {
                let Some(plain) = plain else { continue };
                assert!(
                    safe.is_some_and(|safe| safe <= plain),
                    "{safe:?} {plain:?} {variant:?} {set:?}"
                );
                compared += 1;
            }
        }
    }
    assert!(compared > 50_000, "{compared}");
}

#[test]
fn it_accepts_as_many_of_the_papers_sets_as_the_unsafe_equations() {
    for (utilisation, target) in [(0.3, 750), (0.4, 370)] {
        let parameters = Study::Compare.parameters(Sweep::Utilisation, utilisation);
        let sets: Vec<_> = (0..1000).map(|seed| parameters.generate(seed)).collect();
        let count = |test| sets.iter().filter(|set| verdicts(set, &[test]).unwrap()[0]).count();
        for variant in IOCTL {
            let safe = count(Test::Assigned(variant, Method::Safe));
            let paper = count(Test::Assigned(variant, Method::PaperOverlap));
            assert!(safe >= paper.max(target), "{variant:?} at {utilisation}: {safe}, {paper}");
        }
    }
}
