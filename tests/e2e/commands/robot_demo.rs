//! `gpuprio demo --scenario robot`.

use crate::lab::*;
use serde_json::Value;
use std::process::Command;

/// The shares of its deadlines that the top task misses, unmanaged and under gpuprio.
fn misses(user: u32, seconds: u64) -> [f64; 2] {
    let room = Room::new();
    let mut command = Command::new(room.adopt(binary("gpuprio"), "gpuprio"));
    command.args(["demo", "--scenario", "robot", "--json", "--seconds", &seconds.to_string()]);
    let report: Value = serde_json::from_str(&succeed(&mut as_user(&command, user, ""))).unwrap();
    println!("as user {user}: {}", report["summary"]);
    let top = &report["tasks"][0];
    assert_eq!((&report["emulated"], &top["name"]), (&true.into(), &"detector".into()));
    let share = |run: &Value| run["misses"].as_f64().unwrap() / run["jobs"].as_f64().unwrap();
    [share(&top["unmanaged"]), share(&top["managed"])]
}

#[test]
fn most_frames_are_late_unmanaged_and_most_are_on_time_under_gpuprio() {
    for user in [0, NOBODY] {
        let [unmanaged, managed] = misses(user, 2);
        assert!(unmanaged >= 0.5 && managed < 0.5, "as user {user}: {unmanaged} and {managed}");
    }
}

#[test]
#[ignore = "it measures speed, so `.ci/full robot` runs it"]
fn at_most_one_in_a_hundred_is_late_under_gpuprio() {
    for user in [0, NOBODY] {
        let [unmanaged, managed] = misses(user, 20);
        assert!(unmanaged >= 0.5 && managed <= 0.01, "as user {user}: {unmanaged} and {managed}");
    }
}

#[test]
fn it_says_what_happened_before_its_table_and_draws_it() {
    let room = Room::new();
    let mut command = Command::new(binary("gpuprio"));
    command
        .args(["demo", "--scenario", "robot", "--seconds", "1", "--svg"])
        .arg(room.path("a.svg"));
    let output = succeed(&mut command);
    let lines: Vec<_> = output.lines().collect();
    assert!(
        lines[0].starts_with("Unmanaged, ") && lines[1].contains("frames were late"),
        "{output}"
    );
    assert!(lines[2].starts_with("The language model got "), "{output}");
    assert!(std::fs::read_to_string(room.path("a.svg")).unwrap().contains("map builder"));
}
