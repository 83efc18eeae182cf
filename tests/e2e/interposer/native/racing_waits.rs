//! One thread launches while another is inside the call that makes the stream wait.

use crate::lab::*;
use gpuprio_api::status::State::{Idle, Running};

/// The stream that waits, and what the other thread does meanwhile.
fn races() -> [(u8, String); 4] {
    [
        (1, format!("fast launch 1 {ENDLESS}; fast await-host 1")),
        (5, format!("fast launch 0 {ENDLESS}")),
        (0, format!("fast launch 5 {ENDLESS}")),
        (5, format!("fast follow 2 0; fast launch 2 {ENDLESS}")),
    ]
}

/// Its thread `slow` is held up in the call, and its wait is in the stream.
fn halted_team(lab: &Lab, stream: u8) -> Program {
    compile(lab, "halting_wait", "libhaltingwait.so", &["-shared", "-fPIC", "-lcuda"]);
    let program = compile(lab, "team", "team", &["-lcuda"]);
    let mut command = lab.client(&program, Some("libgpuprio.so:libhaltingwait.so"));
    let mut team = lab.enrol(command.env("GPUPRIO_PRIORITY", "70"), true);
    team.obey(&format!("slow &await-host {stream}"));
    await_that("the wait is in its stream", || lab.room.path("halted").exists());
    team
}

#[test]
fn the_gpu_is_not_held_however_long_the_call_takes() {
    let lab = Lab::new("patched", "");
    for (stream, script) in races() {
        println!("{stream}: {script}");
        let mut team = halted_team(&lab, stream);
        team.obey(&script);
        lab.assert_stays(&team, Idle);
        std::fs::remove_file(lab.room.path("halted")).unwrap();
        team.obey("slow rest");
        lab.assert_stays(&team, Idle);
    }
}

/// The launch waits for only 1 ms, so it is made again if a stall is on record.
fn team_that_was_helped(lab: &Lab, stream: u8, script: &str) -> Program {
    let mut stalls = StallWatch::start();
    eventually("the machine does not stall", || {
        let mut team = halted_team(lab, stream);
        team.obey("fast fifo 0 20");
        let start = now();
        team.obey(script);
        let launch = start..now();
        lab.assert_stays(&team, Idle);
        if stalls.during(&launch) == 0 {
            return Some(team);
        }
        drop(team);
        let _ = std::fs::remove_file(lab.room.path("halted"));
        None
    })
}

#[test]
fn a_launch_helps_the_call_to_its_end_and_counts_once_the_wait_is_over() {
    let lab = Lab::new("patched", "");
    for (stream, script) in races() {
        println!("{stream}: {script}");
        let mut team = team_that_was_helped(&lab, stream, &script);
        team.obey("fast unblock");
        lab.assert_stays(&team, Running);
    }
}
