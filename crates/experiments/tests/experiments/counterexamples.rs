//! The schedules that break the paper's bounds.

use crate::{data, ms, safe_bounds};
use gpuprio_analysis::sim::{Scenario, simulate, worst_scenario};
use gpuprio_analysis::{Fault, TaskSet, Variant, analyze};
use gpuprio_experiments::Method;
use serde_json::Value;
use strum::VariantArray;

/// Each case with its set, its variant and the index of its victim.
fn cases() -> impl Iterator<Item = (Value, TaskSet, Variant, usize)> {
    data::cases(include_str!("../data/counterexamples.json")).into_iter().map(|case| {
        let set = data::task_set(&case);
        let name = case["policy"].as_str().unwrap().replace('_', "-");
        let variant =
            *Variant::VARIANTS.iter().find(|variant| variant.to_string() == name).unwrap();
        let victim = set.tasks.iter().position(|task| task.name == case["victim"]).unwrap();
        (case, set, variant, victim)
    })
}

#[test]
fn the_paper_gives_the_bounds_that_they_break() {
    for (case, set, variant, victim) in cases() {
        let method = if case["improved"] == true { Method::PaperOverlap } else { Method::Paper };
        let report = analyze(&set, variant, method);
        if case["simulated"].is_null() {
            assert!(matches!(report.unwrap_err().fault, Fault::Inversion(..)), "a deadlock");
        } else {
            let bound = report.unwrap().tasks[victim].bound();
            assert_eq!(bound, data::time(&case["paper_bound"]), "{} {variant:?}", case["id"]);
        }
    }
}

#[test]
fn each_stays_within_its_safe_bound() {
    for (case, mut set, variant, victim) in
        cases().filter(|(case, ..)| !case["simulated"].is_null())
    {
        let releases = set.tasks.iter().map(|task| {
            case["releases"][&task.name].as_array().unwrap().iter().filter_map(data::time).collect()
        });
        let given = Scenario::with_releases(releases);
        set.rt_limit.runtime = set.rt_limit.period;
        for (linger, daemon_cpu, explicit) in
            [(0.0, 9, false), (0.2, 9, false), (0.2, 9, true), (0.2, set.daemon_cpu, false)]
        {
            set.linger = ms(linger);
            set.daemon_cpu = daemon_cpu;
            for task in &mut set.tasks {
                task.explicit = explicit;
            }
            let bounds = safe_bounds(&set, variant);
            let mut tries = 0..200;
            assert!(bounds[victim].is_some() || daemon_cpu != 9, "{} {variant:?}", case["id"]);
            let found =
                worst_scenario(&set, variant, victim, 1, |_| tries.next().is_some()).unwrap();
            for scenario in [&given, &found] {
                let schedule = simulate(&set, variant, scenario).unwrap();
                for (task, bound) in bounds.iter().enumerate() {
                    let worst = schedule.worst(task);
                    assert!(bound.is_none_or(|bound| worst <= bound), "{} {variant:?}", case["id"]);
                }
            }
        }
    }
}
