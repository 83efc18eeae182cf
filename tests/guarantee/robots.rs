//! The manual's path: from `profile` to a verdict, a policy and a quiet `verify`, with no edit.

use crate::alone;
use crate::lab::ros::{network, node};
use crate::lab::*;
use gpuprio_analysis::{Segment, Task, Wait};
use gpuprio_taskset::TaskFile;
use serde_json::Value;
use std::time::Duration;

/// A stall that goes unnoticed can spoil a profile, so the path is tried again.
const ATTEMPTS: usize = 3;

fn run_json(lab: &Lab, line: &str) -> Result<Value, String> {
    let (code, output, errors) = finish(&mut lab.gpuprio(line));
    assert!(code < 2, "{line}: {errors}");
    if code == 0 { Ok(serde_json::from_str(&output).unwrap()) } else { Err(output + &errors) }
}

fn require(holds: bool, what: impl std::fmt::Debug) -> Result<(), String> {
    if holds { Ok(()) } else { Err(format!("{what:?}")) }
}

fn follow_once(lab: &Lab, check: &impl Fn(&TaskFile) -> Result<(), String>) -> Result<(), String> {
    succeed(&mut lab.gpuprio("profile --seconds 4 -o tasks.toml"));
    check(&TaskFile::read(&lab.room.path("tasks.toml")).unwrap())?;
    run_json(lab, "analyze tasks.toml --assign --emit-rules policy.toml --json")?;
    succeed(&mut lab.gpuprio("reload"));
    run_json(lab, "verify tasks.toml --seconds 3 --json")?;
    let found = run_json(lab, "simulate tasks.toml --assign --search 1500 --json")?;
    for task in ["tasks", "chains"].iter().flat_map(|list| found[list].as_array().unwrap()) {
        let Some(bound) = task["bound_us"].as_u64() else { continue };
        let worst = task["worst_us"].as_u64().unwrap();
        println!("{}: a bound of {bound} us, and {worst} us found", task["name"]);
        require(bound <= 2 * worst, task)?;
    }
    Ok(())
}

/// `check` judges the profile.
fn follow_the_manual(lab: &Lab, check: impl Fn(&TaskFile) -> Result<(), String>) {
    // A virtual core that is slow to wake would lengthen the times in the profile.
    let _awake = gpuprio_lab::AwakeCores::keep();
    let first_policy = std::fs::read_to_string(lab.room.path("policy.toml")).unwrap();
    let mut failures = String::new();
    for _ in 0..ATTEMPTS {
        let Err(why) = follow_once(lab, &check) else { return };
        let profile = std::fs::read_to_string(lab.room.path("tasks.toml")).unwrap();
        failures = format!("{profile}\n{why}");
        println!("another attempt after: {why}");
        // Under the emitted rules, the next profile would be of another system.
        lab.reload(&first_policy);
    }
    panic!("{failures}");
}

fn task<'a>(file: &'a TaskFile, name: &str) -> &'a Task {
    let found = file.set.tasks.iter().find(|task| task.name == name);
    found.unwrap_or_else(|| panic!("no {name} in {:#?}", file.set.tasks))
}

fn is_near(time: Duration, least_ms: u64, most_ms: u64) -> bool {
    (Duration::from_millis(least_ms)..=Duration::from_millis(most_ms)).contains(&time)
}

#[test]
fn a_camera_task_with_jitter() {
    let _alone = alone();
    let lab = Lab::new("patched", "");
    let _robot = lab.robot("jitter");
    follow_the_manual(&lab, |file| {
        let detector = task(file, "detector");
        require(is_near(detector.period, 33, 34) && is_near(detector.jitter, 11, 18), detector)?;
        let has_gap = matches!(detector.segments.get(1), Some(Segment::Gpu { gap: Some(_), .. }));
        require(is_near(detector.gpu_time(), 5, 9) && has_gap, detector)
    });
}

#[test]
fn a_chain_of_camera_detector_and_planner() {
    let _alone = alone();
    let lab = Lab::new("patched", "");
    let _robot = lab.robot("chain");
    follow_the_manual(&lab, |file| {
        let names = |chain: &gpuprio_analysis::Chain| -> Vec<_> {
            chain.tasks.iter().map(|task| file.set.tasks[*task].name.clone()).collect()
        };
        let chains: Vec<_> = file.set.chains.iter().map(names).collect();
        require(chains == [["camera", "detector", "planner"]], chains)?;
        let waits = ["detector", "planner"].map(|name| task(file, name).wait);
        require(waits == [Some(Wait::Spin), Some(Wait::Sleep)], waits)
    });
}

#[test]
fn a_process_with_two_rates() {
    let _alone = alone();
    let lab = Lab::new("patched", "");
    let _robot = lab.robot("two-rates");
    follow_the_manual(&lab, |file| {
        let threads = ["tracker", "mapper"].map(|name| task(file, name));
        let share: f64 = threads.iter().map(|it| it.gpu_time().div_duration_f64(it.period)).sum();
        let index = |task| file.set.tasks.iter().position(|other| other == task).unwrap();
        let [one, other] = threads.map(index);
        require(file.set.share_process(one, other) && (0.19..0.3).contains(&share), threads)
    });
}

#[test]
fn ros_nodes_beside_a_language_model_with_a_budget() {
    let _alone = alone();
    let policy = [
        rule(
            "model",
            "arg = 'model', user = 0",
            "priority = 10\nbudget = '30ms'\nperiod = '100ms'",
        ),
        rule("detector", "node = 'detector', user = 0", "priority = 70"),
    ];
    let lab = Lab::new("patched", &policy.concat());
    let network = network();
    let _model = lab.robot("model");
    let _detector =
        lab.enrol(&mut node(&lab, &network, "detector", &["--every", "100", "8", "boxes"]), true);
    // All of its middleware's threads then have its priority.
    let planner = node(&lab, &network, "planner", &["--on", "boxes"]);
    let planner = lab.enrol(&mut under_fifo(&planner, 60), true);
    lab.await_process(&planner, "hears the detector", |process| process.segments > 3);
    follow_the_manual(&lab, |file| {
        let model = task(file, "model");
        require(model.always_busy && model.budget.is_some(), model)?;
        let nodes = ["detector", "planner"].map(|name| task(file, name));
        require(
            nodes.iter().all(|node| node.has_deadline() && is_near(node.period, 99, 101)),
            nodes,
        )
    });
}
