//! The search for GPU priorities.

use crate::{gpu, ms, set};
use gpuprio_analysis::{Fault, Task, TaskSet, Variant, analyze, assign};
use gpuprio_experiments::Method;
use gpuprio_experiments::study::{Study, Sweep, Test, verdicts};
use strum::VariantArray;

fn levels(set: &TaskSet) -> Vec<u32> {
    set.tasks.iter().map(Task::gpu_level).collect()
}

#[test]
fn an_urgent_task_trades_its_number_with_a_patient_one() {
    let mut set = set(&[(200.0, 0, &[gpu(40.0)]), (200.0, 1, &[gpu(5.0)])]);
    set.tasks[0].priority = 70;
    set.tasks[1].priority = 60;
    set.tasks[1].deadline = ms(20.0);
    for &variant in Variant::VARIANTS {
        for &method in Method::VARIANTS {
            assert!(!analyze(&set, variant, method).unwrap().is_schedulable);
            let assigned = assign(&set, variant, method).unwrap();
            assert_eq!(levels(&assigned), [60, 70]);
            assert!(analyze(&assigned, variant, method).unwrap().is_schedulable);
        }
    }
    // On one core, that order could deadlock.
    set.tasks[1].cpu = 0;
    assert_eq!(assign(&set, Variant::IoctlBusy, Method::Safe).unwrap(), set);
}

#[test]
fn ties_and_inversions_on_the_gpu_are_replaced() {
    let mut set = set(&[(200.0, 0, &[gpu(4.0)]), (200.0, 1, &[gpu(5.0)]), (200.0, 0, &[gpu(5.0)])]);
    for top in [3, u32::MAX] {
        set.tasks[0].priority = top;
        set.tasks[1].priority = top;
        let assigned = assign(&set, Variant::IoctlBusy, Method::Safe).unwrap();
        assert_ne!(assigned.tasks[0].gpu_level(), assigned.tasks[1].gpu_level());
    }
    set.tasks[0].priority = 2;
    set.tasks[2].gpu_priority = Some(5);
    assert!(matches!(set.validate().unwrap_err().fault, Fault::Inversion(..)));
    assign(&set, Variant::IoctlBusy, Method::Safe).unwrap().validate().unwrap();
}

#[test]
fn what_the_studies_count_is_what_the_report_says() {
    let parameters = Study::Compare.parameters(Sweep::Utilisation, 0.35);
    let mut rescued = 0;
    for seed in 0..200 {
        let mut set = parameters.generate(seed);
        set.daemon_cpu = seed as usize % 12;
        for &variant in Variant::VARIANTS {
            for &method in Method::VARIANTS {
                let holds = |set: &TaskSet| analyze(set, variant, method).unwrap().is_schedulable;
                let reported = [holds(&set), holds(&assign(&set, variant, method).unwrap())];
                let tests = [Test::Given(variant, method), Test::Assigned(variant, method)];
                assert_eq!(
                    verdicts(&set, &tests).unwrap(),
                    reported,
                    "{seed} {variant:?} {method:?}"
                );
                assert_ne!(reported, [true, false]);
                rescued += u32::from(reported == [false, true]);
            }
        }
    }
    assert!(rescued > 30, "{rescued}");
}
