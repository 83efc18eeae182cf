//! A stream that only waits holds nothing.

use crate::lab::*;
use gpuprio_api::status::State::{Idle, Parked, Running};

/// The legacy stream, the per-thread one, a non-blocking and a blocking one.
const STREAMS: [u8; 4] = [1, 2, 3, 5];

/// After `script` the process is idle. Its last launch counts once `release` ends the wait.
#[track_caller]
fn assert_waits(lab: &Lab, script: &str, release: &str) {
    let mut client = lab.shimmed_puppet(70);
    // It is shown if the test fails.
    println!("{script}");
    client.obey(script);
    lab.assert_stays(&client, Idle);
    client.obey(release);
    lab.assert_stays(&client, Running);
}

#[test]
fn work_behind_any_kind_of_wait_counts_once_the_wait_is_over() {
    let lab = Lab::new("patched", "");
    for wait in ["host", "callback", "value", "semaphore", "dla"] {
        let release = if wait == "value" { "set-value" } else { "unblock" };
        for stream in STREAMS {
            let script =
                format!("launch {stream} 1; await-{wait} {stream}; launch {stream} {ENDLESS}");
            assert_waits(&lab, &script, release);
        }
    }
}

#[test]
fn a_stream_that_depends_on_a_waiting_one_waits_too() {
    let lab = Lab::new("patched", "");
    for (before, stream) in [
        ("await-host 3; follow 4 3", 4),
        ("await-host 3; follow 4 3; follow 5 4", 5),
        ("await-host 5", 1),
        ("await-host 2", 1),
        ("await-host 1", 5),
        ("await-host 1", 2),
        ("await-host 5; launch 1 1", 2),
        ("await-host 5; await-value 2; launch 1 1; set-value", 2),
        ("await-value 2; await-host 5; launch 1 1; set-value", 2),
        ("await-host 5; follow 4 1", 4),
        ("launch 1 1; await-host 5", 5),
        ("launch 5 30; await-host 1", 5),
        ("launch 2 30; await-host 1", 2),
        ("launch 5 30; await-host 2; launch 1 1", 5),
    ] {
        assert_waits(&lab, &format!("{before}; launch {stream} {ENDLESS}"), "unblock");
    }
}

#[test]
fn a_wait_outlives_its_stream() {
    let script = format!("await-host 3; launch 3 {ENDLESS}; renew-stream 3; run 3 1");
    assert_waits(&Lab::new("patched", ""), &script, "unblock");
}

#[test]
fn a_wait_hides_no_work_before_it_or_beside_it() {
    let lab = Lab::new("patched", "");
    let before = STREAMS.map(|stream| format!("launch {stream} {ENDLESS}; await-host {stream}"));
    let beside = [(3, 4), (3, 1), (1, 3), (5, 2)]
        .map(|(waiting, working)| format!("await-host {waiting}; launch {working} {ENDLESS}"));
    for script in before.into_iter().chain(beside) {
        let mut client = lab.puppet(70);
        client.obey(&script);
        lab.assert_stays(&client, Running);
    }
}

#[test]
fn a_consumer_does_not_park_the_producer_whose_event_it_waits_for() {
    for driver in ["patched", "stock"] {
        let lab = Lab::new(driver, NO_LIMIT);
        let program = compile(&lab, "emulated", "emulated", &["-lcuda"]);
        let mut producer = lab.enrol(lab.client(&program, None).arg("producer"), false);
        let mut command = lab.client(&program, Some("libgpuprio.so"));
        let mut consumer = lab.enrol(command.arg("consumer").env("GPUPRIO_PRIORITY", "70"), true);
        producer.obey("record");
        consumer.obey("wait");
        assert!(consumer.wait().success());
        assert!(lab.kernel(&producer, 0).end <= lab.kernel(&consumer, 0).start);
    }
}

#[test]
fn at_a_gate_a_stream_that_waits_for_its_host_costs_at_most_one_timeout() {
    let lab = Lab::new("generic", "");
    let _higher = lab.puppet(70);
    // A timeout for each launch would outlast the test's patience.
    for script in ["await-host 3; burst 3 100", "await-host 5; burst 1 100", "block 3; burst 3 100"]
    {
        let mut client = lab.puppet(0);
        client.obey(&format!("{script}; unblock; sync-context"));
    }
}

#[test]
fn at_a_gate_the_queue_is_short_again_after_a_timeout() {
    let lab = Lab::new("generic", "");
    let _higher = lab.puppet(70);
    let mut client = lab.puppet(0);
    client.obey("block 3; launch 3 1; launch 3 300; unblock");
    lab.kernel(&client, 0);
    pause(50);
    client.obey("launch 3 1; sync 3");
    assert!(lab.kernel(&client, 2).submitted >= lab.kernel(&client, 1).end);
}

#[test]
fn at_a_gate_a_waiting_consumer_lets_its_producer_launch() {
    let lab = Lab::new("generic", NO_LIMIT);
    let mut producer = lab.background();
    let mut consumer = lab.puppet(70);
    consumer.obey(&format!("await-value 3; launch 3 {ENDLESS}"));
    producer.obey("run 0 1");
    consumer.obey("set-value");
    lab.await_state(&producer, Parked);
}
