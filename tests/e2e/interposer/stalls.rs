//! A thread that is held up inside a call, the program's or ours, does not keep the GPU.

use crate::lab::*;
use gpuprio_api::status::State::{Idle, Parked, Running};

#[test]
fn a_thread_that_halts_in_a_copy_holds_the_gpu_only_while_that_works() {
    let lab = Lab::new("patched", "");
    for stream in [1, 2, 3] {
        let mut client = lab.shimmed_puppet(70);
        client.obey(&format!("launch {stream} 20; copy-back {stream} 400"));
        lab.assert_stays(&client, Idle);
        client.send("submit");
        lab.assert_stays(&client, Running);
        assert_eq!(client.line(), "0");
        lab.assert_stays(&client, Idle);
        client.obey("return");
    }
}

#[test]
fn a_slow_launch_holds_the_gpu_only_from_when_it_submits() {
    let lab = Lab::bare("patched", &["--launch-cost", "100ms"]).serving("");
    let hog = lab.hog();
    let mut client = lab.puppet(70);
    client.obey("launch 3 1");
    let start = now();
    client.obey(&format!("launch 3 {ENDLESS}"));
    let submitted = now();
    lab.assert_stays(&hog, Parked);
    assert!(lab.gpu_time(&hog, start, submitted) > (submitted - start) / 2);
}

#[test]
fn a_thread_that_lost_its_segment_while_it_rang_opens_another_before_it_launches() {
    let lab = Lab::new("patched", "");
    compile(&lab, "halting_ring", "libhaltingring.so", &["-shared", "-fPIC", "-lcuda"]);
    let puppet = compile(&lab, "puppet", "puppet", &["-lcuda"]);
    let mut command = lab.client(&puppet, Some("libgpuprio.so:libhaltingring.so"));
    let mut client = lab.enrol(command.env("GPUPRIO_PRIORITY", "70"), true);
    lab.assert_stays(&client, Idle);
    lab.room.write("armed", "");
    client.send(&format!("launch 3 {ENDLESS}"));
    assert_eq!(client.line(), "ring");
    lab.assert_stays(&client, Idle);
    for next in ["ring", "launch"] {
        client.send("go on");
        assert_eq!(client.line(), next);
    }
}

#[test]
fn a_slow_exit_holds_nothing() {
    let lab = Lab::new("patched", "");
    let low = lab.plain_puppet();
    for script in [&format!("launch 3 {ENDLESS}"), "begin"] {
        let mut client = lab.shimmed_puppet(70);
        client.obey(script);
        lab.await_state(&low, Parked);
        client.obey("exit");
        lab.assert_free(&low);
        assert!(client.ended().is_none());
    }
}

#[test]
fn a_query_of_ours_that_is_stuck_holds_neither_the_gpu_nor_the_program() {
    let lab = Lab::bare("patched", &["--blocking-queries"]).serving("");
    let low = lab.plain_puppet();
    let mut client = lab.puppet(70);
    // Until `unblock`, another thread is in a call behind which all queries wait.
    client.obey("block 4; free-in-thread");
    pause(100);
    client.obey("launch 3 1");
    lab.assert_reported("query", Some(client.pid));
    lab.assert_free(&low);

    client.obey("sync 3; run 3 1; sync-event 3; retain-release; capture 5; end-capture 5");
    client.obey("renew-stream 3; begin");
    lab.assert_stays(&client, Running);
    client.obey(&format!("end; launch 3 {ENDLESS}"));
    lab.assert_free(&low);
    client.obey("unblock");
    lab.assert_stays(&low, Parked);
}
