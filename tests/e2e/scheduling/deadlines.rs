//! Among equal priorities the earliest deadline runs, and every miss can be seen.

use crate::lab::*;
use gpuprio_api::status::State::{Idle, Parked, Running};

/// A rule at priority 50 for the process that has `name` as an argument.
fn equal(name: &str, rest: &str) -> String {
    rule(name, &format!("arg = '{name}'"), &format!("priority = 50\n{rest}"))
}

fn start(lab: &Lab, name: &str) -> Program {
    lab.enrol(lab.puppet_named(name, true).arg(name), true)
}

#[test]
fn the_earliest_deadline_runs_and_idle_equals_are_not_parked() {
    for driver in ALL_DRIVERS {
        let policy = equal("soon", "deadline = '10s'") + &equal("later", "deadline = '1min'");
        let lab = Lab::new(driver, &(policy + &equal("never", "")));
        let [mut soon, mut later, mut never] = ["soon", "later", "never"].map(|n| start(&lab, n));
        soon.obey("begin");
        lab.assert_stays(&later, Idle);
        soon.obey("end");
        later.obey("begin");
        never.obey("begin");
        lab.assert_held_back(&mut soon, &mut later);
        soon.obey("begin");
        lab.await_state(&later, Parked);
        lab.assert_stays(&never, Running);
        assert_eq!(lab.status().deadline_misses, 0);
    }
}

#[test]
fn an_earlier_deadline_preempts_in_the_middle_of_a_kernel() {
    let policy = equal("soon", "deadline = '10s'") + &equal("later", "deadline = '1min'");
    for driver in PREEMPTING_DRIVERS {
        let lab = Lab::new(driver, &policy);
        let [mut soon, mut later] = ["soon", "later"].map(|name| start(&lab, name));
        later.obey(&format!("launch 0 {ENDLESS}"));
        lab.assert_protected(&mut soon, &[&later]);
    }
}

#[test]
fn a_higher_priority_comes_before_any_deadline() {
    let lab = Lab::new("patched", &equal("soon", "deadline = '1s'"));
    let mut soon = start(&lab, "soon");
    soon.obey(&format!("launch 0 {ENDLESS}"));
    lab.assert_protected(&mut lab.puppet(51), &[&soon]);
}

#[test]
fn late_work_yields_to_work_that_is_on_time_and_shares_with_other_late_work() {
    let policy = equal("late", "deadline = '20ms'") + &equal("punctual", "deadline = '1min'");
    let lab = Lab::new("patched", &policy);
    let [mut late, mut other, mut punctual] = ["late", "late", "punctual"].map(|n| start(&lab, n));
    late.obey("begin");
    other.obey("begin");
    lab.await_status("has two misses", |status| status.deadline_misses == 2);
    lab.assert_stays(&late, Running);
    lab.assert_stays(&other, Running);
    punctual.obey("begin");
    lab.assert_stays(&late, Parked);
    lab.assert_stays(&punctual, Running);
    assert_eq!(lab.listed(&late).deadline_misses, 1);
}

#[test]
fn a_budget_protects_equals_from_one_that_is_always_earliest() {
    let greedy = equal("greedy", "deadline = '10s'\nbudget = '30ms'\nperiod = '1min'");
    let lab = Lab::new("patched", &(greedy + &equal("later", "deadline = '1min'")));
    let [mut greedy, mut later] = ["greedy", "later"].map(|name| start(&lab, name));
    greedy.obey(&format!("launch 0 {ENDLESS}"));
    lab.await_process(&greedy, "is over budget", |process| process.over_budget);
    lab.assert_protected(&mut later, &[&greedy]);
}

#[test]
fn each_thread_has_its_own_deadline() {
    let team = rule("team", "name = 'team'", "priority = 50\ndeadline = '2min'")
        + &thread_rule("urgent", "deadline = '10s'");
    let lab = Lab::new("patched", &(team + &equal("middle", "deadline = '1min'")));
    let mut team = lab.team();
    let mut middle = start(&lab, "middle");
    team.obey("mapper begin");
    middle.obey("begin");
    lab.assert_stays(&team, Parked);
    team.obey("urgent begin");
    lab.assert_stays(&middle, Parked);
    team.obey("urgent end");
    lab.assert_stays(&team, Parked);
}

#[test]
fn a_miss_is_counted_marked_and_logged_with_who_had_the_gpu() {
    let lab = Lab::new("patched", &equal("camera", "deadline = '200ms'"));
    let mut camera = start(&lab, "camera");
    let mut high = lab.puppet(70);
    let trace = start_trace(&mut lab.gpuprio("trace -o a.json"));
    camera.obey("run 0 1");
    lab.await_state(&camera, Idle);
    assert_eq!(lab.listed(&camera).deadline_misses, 0);
    for count in 1..=2 {
        high.obey("begin");
        lab.await_state(&camera, Parked);
        camera.send("run 0 1");
        lab.await_process(&camera, "misses", |process| process.deadline_misses == count);
        high.obey("end");
        assert_eq!(camera.line(), "0");
        lab.await_state(&camera, Idle);
    }

    let rival = format!("process {} (puppet) had the GPU for", high.pid);
    lab.daemon().await_error(&rival);
    lab.daemon()
        .await_error(&format!("deadline missed: process {} (camera): a segment", camera.pid));

    assert!(succeed(&mut lab.gpuprio("status")).contains("2 missed deadlines"));
    let trace = finish_trace(&lab, trace, "a.json");
    assert_eq!(slices(&trace, "deadline missed", Some(camera.pid)).len(), 2);

    let metrics = succeed(&mut lab.gpuprio("metrics"));
    let value = |name: &str, more: &str| {
        let labels = format!("pid=\"{}\",name=\"camera\",rule=\"camera\"{more}", camera.pid);
        let start = format!("gpuprio_process_{name}{{{labels}}} ");
        let text = metrics.lines().find_map(|line| line.strip_prefix(&start)).expect(&metrics);
        text.parse::<u32>().unwrap()
    };
    assert_eq!(value("deadline_misses_total", ""), 2);
    // A launch that loses its CPU adds a short segment.
    let in_time = value("response_seconds_bucket", ",priority=\"50\",le=\"0.2\"");
    assert!(in_time >= 1);
    assert_eq!(value("response_seconds_bucket", ",priority=\"50\",le=\"+Inf\""), in_time + 2);
    assert_eq!(value("response_seconds_count", ",priority=\"50\""), in_time + 2);
    drop(camera);
    lab.await_status("keeps the count", |s| s.processes.len() == 1 && s.deadline_misses == 2);
}

#[test]
fn top_counts_and_marks_misses_even_of_best_effort_work() {
    let lab = Lab::new("patched", &rule("team", "name = 'team'", "deadline = '5ms'"));
    let mut team = lab.team();
    let mut top = Program::spawn(&mut lab.gpuprio("top --once"));
    while top.ended().is_none() {
        team.obey("a run 1 10");
        pause(30);
    }
    let mut rows = std::iter::repeat_with(|| top.line()).filter(|line| line.contains("team"));
    let misses: u32 = rows.next().unwrap().rsplit(' ').next().unwrap().parse().unwrap();
    assert!(misses > 0);
    assert!(rows.next().unwrap().contains('!'));
}
