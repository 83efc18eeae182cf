//! What the library asks of the driver changes nothing for the program.

use super::lookups::same_either_way;
use crate::lab::*;
use gpuprio_api::status::State::{Idle, Running};

fn stand_in_driver(lab: &Lab, file: &str, soname: &str) {
    let soname = format!("-Wl,-soname,{soname}");
    compile(lab, "logged", file, &["-DDRIVER", "-shared", "-fPIC", &soname]);
}

#[test]
fn blocking_streams_do_not_come_to_wait_for_each_other() {
    let lab = Lab::new("patched", "");
    // An event in the legacy stream would put the last kernel behind the endless one.
    for cause in ["capture 3; end-capture 3", "capture 2; end-capture 2", "await-host 2; unblock"] {
        let mut client = lab.puppet(70);
        client.obey(&format!("launch 1 100; launch 5 {ENDLESS}; {cause}; run 2 1"));
    }
}

#[test]
fn without_a_daemon_the_driver_gets_the_programs_calls_and_no_other() {
    let lab = Lab::bare("generic", &[]);
    stand_in_driver(&lab, "liblogged.so", "liblogged.so");
    let program = compile(&lab, "logged", "logged", &["-llogged"]);
    let calls = same_either_way(&lab, &program, &[]);
    assert_eq!(calls.matches("cuLaunchKernel\n").count(), 2);

    let lab = lab.serving("");
    assert_ne!(succeed(&mut lab.client(&program, Some("libgpuprio.so"))), calls);
}

#[test]
fn green_contexts_are_followed_by_the_rules_of_either_version() {
    for version in ["12090", "13000"] {
        let lab = Lab::bare("patched", &["--driver-version", version]).serving("");
        let mut client = lab.enrol(&mut lab.host("green"), true);
        for index in 0..3 {
            client.obey("launch");
            lab.assert_stays(&client, Running);
            lab.await_state(&client, Idle);
            let seen_idle = now();
            assert!(lab.kernel(&client, index).end <= seen_idle);
        }
        client.send("end");
        assert!(client.wait().success());
    }
}

#[test]
fn cuda_starts_while_another_thread_is_inside_a_constructor() {
    let lab = Lab::new("patched", "");
    compile(&lab, "hosts", "libconstructs.so", &["-DCONSTRUCTOR", "-shared", "-fPIC"]);
    // The emulated driver needs the loader to start, as NVIDIA's does.
    stand_in_driver(&lab, "libstandin.so", "libcuda.so.1");
    let mut command = lab.client(&lab.host_program(), Some("libgpuprio.so:libstandin.so"));
    let (code, _, log) = finish(command.arg("starts_beside_constructor").env("GPUPRIO_LOG", "1"));
    assert!(code == 0 && log.contains("has seen CUDA start"), "{code}: {log}");
}

#[test]
fn memory_stays_flat_while_threads_streams_and_contexts_come_and_go() {
    let lab = Lab::new("patched", "");
    let growth = |preload| {
        let mut command = lab.client(&lab.host_program(), preload);
        succeed(command.arg("churns").env("GPUPRIO_PRIORITY", "70")).trim().parse::<i64>().unwrap()
    };
    // It has had 3,000 threads since the first reading, and a lane takes 150 bytes.
    let added = growth(Some("libgpuprio.so")) - growth(None);
    assert!(added < 60_000, "{added}");
}
