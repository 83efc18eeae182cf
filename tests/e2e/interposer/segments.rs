//! When a process is busy. `block` stands for a kernel that runs until `unblock`.

use crate::lab::*;
use gpuprio_api::status::State::{Idle, Running};

/// After `opening` the process stays busy. After `closing` it becomes idle.
#[track_caller]
fn assert_segment(lab: &Lab, client: &mut Program, opening: &str, closing: &str) {
    let before = lab.await_state(client, Idle).segments;
    client.obey(opening);
    lab.assert_stays(client, Running);
    client.obey(closing);
    assert!(lab.await_state(client, Idle).segments > before, "{opening}");
    lab.assert_no_misuse();
}

#[test]
fn every_route_to_the_driver_opens_one_segment() {
    let lab = Lab::new("patched", "");
    for route in ["linked", "dlsym", "next", "proc", "proc-per-thread"] {
        // A launch that lost its CPU would split the segment.
        let mut command = under_fifo(&lab.puppet_command(Some(70)), 1);
        let mut client = lab.enrol(command.env("ROUTE", route), true);
        let null = if route == "proc-per-thread" { 2 } else { 1 };
        assert_segment(
            &lab,
            &mut client,
            &format!("block {null}; launch 0 1; launch 0 1"),
            "unblock; sync 0",
        );
        assert_eq!(lab.await_state(&client, Idle).segments, 1, "{route}");
    }
}

#[test]
fn the_watcher_ends_a_segment_that_nobody_waits_for() {
    let lab = Lab::new("patched", "");
    let mut client = lab.puppet(70);
    for stream in 0..=5 {
        assert_segment(&lab, &mut client, &format!("block {stream}; launch {stream} 1"), "unblock");
    }
    assert_segment(&lab, &mut client, "block 3; fill 3", "unblock");
    assert_segment(&lab, &mut client, "launch-and-leave 2 1", "unblock");
    assert_segment(&lab, &mut client, "launch-and-leave 3 1", "unblock");
}

#[test]
fn every_kind_of_wait_ends_a_segment_by_itself() {
    let lab = Lab::new("patched", LONG_LINGER);
    let mut client = lab.puppet(0);
    let page = std::fs::read_to_string(format!("/proc/{}/maps", client.pid)).unwrap();
    let page = page.lines().find(|line| line.contains("memfd:gpuprio")).unwrap();
    let page = u64::from_str_radix(page.split('-').next().unwrap(), 16).unwrap();
    let memory = std::fs::File::open(format!("/proc/{}/mem", client.pid)).unwrap();
    let is_busy = || {
        let mut activity = [0; 8];
        // That of slot 0: see tests/clients/page.h.
        std::os::unix::fs::FileExt::read_exact_at(&memory, &mut activity, page + 40).unwrap();
        activity == [0xff; 8]
    };
    client.obey("begin");
    assert!(is_busy());
    client.obey("end");
    // A best-effort watcher looks only every 5 ms, and would lose this race.
    for wait in ["sync 3", "poll 3", "sync-event 3", "sync-context", "copy-back 0 8"].repeat(4) {
        let stream = if wait.starts_with("copy") { 5 } else { 3 };
        client.obey(&format!("launch {stream} 2; {wait}"));
        assert!(!is_busy(), "{wait}");
    }
    let segments = lab.await_state(&client, Idle).segments;
    outwait_long_linger();
    client.obey("copy");
    assert_eq!(lab.await_state(&client, Idle).segments, segments + 1);
}

#[test]
fn a_wait_does_not_end_the_work_of_another_stream_or_context() {
    let lab = Lab::new("patched", "");
    let mut client = lab.puppet(70);
    assert_segment(&lab, &mut client, "block 3; launch 3 1; run 4 1; run 0 1; run 2 1", "unblock");
    assert_segment(
        &lab,
        &mut client,
        "block 0; launch 0 1; new-context; run 0 1; sync-context",
        "unblock",
    );
}

#[test]
fn a_captured_launch_opens_no_segment_and_its_replay_does() {
    let lab = Lab::new("patched", "");
    for stream in [2, 3, 5] {
        let mut client = lab.puppet(70);
        client.obey(&format!(
            "capture {stream}; launch {stream} 1; follow 4 {stream}; launch 4 1; follow {stream} 4"
        ));
        assert_eq!(lab.assert_stays(&client, Idle).segments, 0);
        client.obey(&format!("end-capture {stream}"));
        assert_segment(&lab, &mut client, "block 3; replay 3", "unblock");
    }
}

#[test]
fn the_watcher_follows_work_through_a_capture_without_spoiling_it() {
    let lab = Lab::new("patched", "");
    let mut client = lab.puppet(70);
    for (opening, rest) in [
        ("block 3; launch 3 1; capture 3", "end-capture 3"),
        ("block 0; launch 0 1; capture 5", "end-capture 5"),
        ("capture 3; block 4; launch 4 1", "end-capture 3"),
        ("block 4; launch 4 1; capture 3; follow 4 3", "follow 3 4; end-capture 3"),
    ] {
        assert_segment(&lab, &mut client, opening, "unblock");
        client.obey(rest);
    }
}

#[test]
fn work_outlives_its_stream_but_not_its_context() {
    let lab = Lab::new("patched", "");
    let mut client = lab.puppet(70);
    assert_segment(&lab, &mut client, "block 3; launch 3 1; renew-stream 3; run 3 1", "unblock");
    assert_segment(&lab, &mut client, "block 2; launch 2 1; retain-release", "unblock");
    for ending in [
        "new-context; launch 2 20; launch 3 20; destroy-context",
        "reset; release; restart",
        "release; restart",
    ] {
        client.obey(&format!("launch 0 20; launch 2 20; {ending}"));
        assert_segment(&lab, &mut client, "block 2; launch 2 1", "unblock");
    }
}

#[test]
fn a_fault_ends_the_segment_and_still_reaches_the_program() {
    let lab = Lab::new("patched", LONG_LINGER);
    let mut client = lab.puppet(70);
    client.obey("fault 3");
    assert_eq!(lab.await_state(&client, Idle).segments, 1);
    assert_eq!(client.ask("sync 3"), 719);
}

#[test]
fn explicit_segments_nest_and_need_no_library() {
    let lab = Lab::new("patched", "");
    let fixed = compile(&lab, "puppet", "puppet-fixed", &["-lcuda", "-fno-pie", "-no-pie"]);
    for mut client in
        [lab.puppet(70), lab.enrol(&mut lab.client(&fixed, Some("libgpuprio.so")), true)]
    {
        assert_segment(&lab, &mut client, "end; begin; run 0 1; begin; end; run 0 1", "end");
        assert_eq!(lab.await_state(&client, Idle).segments, 1);
        assert_segment(&lab, &mut client, "begin; block 3; launch 3 1; end", "unblock");
    }
    lab.enrol(&mut lab.client(&fixed, None), false).obey("begin; run 0 1; end");
}

#[test]
fn sixteen_threads_at_random_are_busy_just_while_they_have_work() {
    let lab = Lab::new("patched", "");
    let mut command =
        lab.client(&compile(&lab, "stress", "stress", &["-lcuda"]), Some("libgpuprio.so"));
    let rounds: u64 = succeed(command.env("GPUPRIO_PRIORITY", "70")).trim().parse().unwrap();
    assert_eq!(rounds, 12, "each has a new segment");
    lab.assert_no_misuse();
}
