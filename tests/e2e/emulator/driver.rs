//! The emulated driver itself, without the interposer or a daemon.

use crate::lab::*;
use gpuprio_emulator::record::{Entry, Work};
use nix::sys::signal::Signal;

const MILLISECOND: u64 = 1_000_000;

/// Starts a scenario of `tests/clients/emulated.c`.
fn start(lab: &Lab, scenario: &str) -> Program {
    let program = compile(lab, "emulated", "emulated", &["-lcuda"]);
    Program::spawn(lab.client(&program, None).arg(scenario))
}

/// Starts a scenario, and returns when it waits for the test's word.
fn start_and_meet(lab: &Lab, scenario: &str) -> Program {
    let mut client = start(lab, scenario);
    assert_eq!(client.line(), "0");
    client
}

fn run(lab: &Lab, scenario: &str) -> Program {
    let mut client = start(lab, scenario);
    assert!(client.wait().success());
    client
}

/// A scenario's kernels differ in length.
fn kernel_of_length(lab: &Lab, client: &Program, milliseconds: u64) -> Work {
    eventually("the kernel ends", || {
        lab.kernels(client).into_iter().find(|kernel| kernel.length == milliseconds * MILLISECOND)
    })
}

fn misuses(lab: &Lab) -> Vec<u32> {
    let error = |entry| match entry {
        Entry::Misuse { error, .. } => Some(error),
        _ => None,
    };
    lab.record().into_iter().filter_map(error).collect()
}

#[test]
fn a_stream_waits_for_a_value_from_the_host_without_the_gpu() {
    let lab = Lab::bare("generic", &[]);
    let mut client = start_and_meet(&lab, "host_value");
    pause(50);
    let released = now();
    client.send("go");
    assert!(client.wait().success());
    let kernel = lab.kernel(&client, 0);
    assert!(kernel.start > released);
    assert_eq!(lab.gpu_time(&client, 0, released), 0);
}

#[test]
fn values_in_device_memory_put_two_streams_in_order() {
    let lab = Lab::bare("generic", &[]);
    let client = run(&lab, "device_values");
    let kernels = [40, 30, 20, 10].map(|length| kernel_of_length(&lab, &client, length));
    assert!(kernels.is_sorted_by(|earlier, later| earlier.end <= later.start), "{kernels:?}");
}

#[test]
fn a_costly_launch_uses_the_cpu_before_it_submits() {
    let lab = Lab::bare("generic", &["--launch-cost", "50ms"]);
    let mut client = start_and_meet(&lab, "costly_launch");
    let asked = now();
    client.send("go");
    assert!(client.wait().success());
    assert!(lab.kernel(&client, 0).submitted >= asked + 50 * MILLISECOND);
}

#[test]
fn only_queries_wait_for_a_free_and_only_on_request() {
    for options in [&["--blocking-queries"][..], &[]] {
        let lab = Lab::bare("generic", options);
        let client = run(&lab, "query_beside_free");
        let [long, after_sync, after_query] =
            [600, 1, 2].map(|length| kernel_of_length(&lab, &client, length));
        assert!(after_sync.end < long.end);
        assert_eq!(after_query.submitted >= long.end, !options.is_empty());
    }
}

#[test]
fn a_blocking_query_waits_for_a_module_to_unload() {
    let lab = Lab::bare("generic", &["--blocking-queries"]);
    let client = run(&lab, "query_beside_unload");
    let [before, after] = [1, 2].map(|length| kernel_of_length(&lab, &client, length));
    assert!(after.submitted >= before.submitted + 300 * MILLISECOND);
}

#[test]
fn a_green_context_runs_in_the_tsg_of_the_primary_one() {
    let lab = Lab::bare("generic", &[]);
    let client = run(&lab, "green_context");
    lab.kernel(&client, 1);
    let opened = lab.record().into_iter().filter(|entry| matches!(entry, Entry::Open { .. }));
    assert_eq!(opened.count(), 1);
}

#[test]
fn before_cuda_13_a_second_thread_and_a_detached_stream_are_misuses() {
    const ALREADY_IN_USE: u32 = 216;
    const DESTROYED: u32 = 709;
    let lab = Lab::bare("generic", &["--driver-version", "12090"]);
    lab.allow_misuse();
    run(&lab, "green_context");
    await_that("both are recorded", || misuses(&lab).len() >= 2);
    assert_eq!(misuses(&lab), [ALREADY_IN_USE, DESTROYED]);
}

#[test]
#[should_panic(expected = "Misuse")]
fn a_misuse_fails_a_test_that_does_not_allow_it() {
    let lab = Lab::bare("generic", &["--driver-version", "12090"]);
    run(&lab, "green_context");
}

/// Returns when the consumer's stream waits for the producer's kernel.
fn producer_and_consumer(lab: &Lab, scenario: &str) -> (Program, Program) {
    let mut producer = start_and_meet(lab, scenario);
    let mut consumer = start_and_meet(lab, "consumer");
    producer.obey("go");
    consumer.obey("go");
    (producer, consumer)
}

#[test]
fn a_stream_waits_for_another_process_without_the_gpu() {
    let lab = Lab::bare("generic", &[]);
    let (producer, mut consumer) = producer_and_consumer(&lab, "producer");
    // The GPU ends the wait by itself.
    producer.signal(Signal::SIGSTOP);
    assert!(consumer.wait().success());
    let produced = lab.kernel(&producer, 0);
    assert!(lab.kernel(&consumer, 0).start >= produced.end);
    assert_eq!(lab.gpu_time(&consumer, 0, produced.end), 0);
}

#[test]
fn the_end_of_a_producer_ends_the_wait_for_it() {
    let lab = Lab::bare("generic", &[]);
    let (producer, mut consumer) = producer_and_consumer(&lab, "endless_producer");
    pause(50);
    let killed = now();
    producer.signal(Signal::SIGKILL);
    assert!(consumer.wait().success());
    assert!(lab.kernel(&consumer, 0).start > killed);
}
