//! Whatever the host does, and whether or not there is a daemon.

use crate::lab::*;
use gpuprio_api::status::State::{Idle, Parked, Running};

#[test]
fn a_child_never_speaks_for_its_parent() {
    let lab = Lab::new("patched", "");
    let mut client = lab.puppet(70);
    for kind in ["fork", "vfork", "clone"] {
        client.obey(kind);
        lab.assert_stays(&client, Idle);
        client.obey(&format!("begin; {kind}"));
        assert!(lab.assert_stays(&client, Running).interposed);
        client.obey("end");
        lab.await_state(&client, Idle);
    }
}

#[test]
fn exit_and_exec_with_work_in_flight_release_the_gpu() {
    let lab = Lab::new("patched", "");
    let low = lab.plain_puppet();
    for (before, ending) in [("mark", "exit"), ("mark", "exec :cat"), ("clone 0 3000", "exec :cat")]
    {
        let mut client = lab.puppet(70);
        client.obey(&format!("launch 0 {ENDLESS}; {before}"));
        lab.await_state(&low, Parked);
        client.send(ending);
        lab.assert_free(&low);
        assert!(ending != "exit" || client.wait().success());
        assert_eq!(client.errors(), "");
    }
}

#[test]
fn signals_go_to_the_hosts_threads_and_disturb_nothing() {
    let lab = Lab::new("generic", "");
    let mut client = lab.puppet(30);
    let mut high = lab.puppet(70);
    client.obey("alarms; pairs 3 300");
    high.obey("begin");
    lab.await_state(&client, Parked);
    client.send("run 3 1");
    pause(50);
    assert!(!client.has_answered());
    high.obey("end");
    assert_eq!(client.line(), "0");
    lab.await_state(&client, Idle);
}

#[test]
fn a_host_may_close_every_descriptor_and_reuse_the_numbers() {
    let lab = Lab::new("patched", "");
    let low = lab.plain_puppet();
    let mut client = lab.puppet(70);
    client.obey("run 0 1; reuse-descriptors; run 0 1; block 3; launch 3 1");
    lab.await_process(&client, "joins again", |process| {
        process.interposed && process.segments >= 2
    });
    lab.await_state(&low, Parked);
    client.obey("unblock; sync 3; fork; harmed-descriptors");
}

#[test]
fn without_a_daemon_it_is_silent_and_joins_one_that_comes() {
    let mut lab = Lab::bare("generic", &[]);
    let mut silent = lab.puppet(70);
    let mut talking = lab.enrol(lab.puppet_command(Some(70)).env("GPUPRIO_LOG", "1"), true);
    silent.obey("run 0 1");
    talking.await_error("not managed: no daemon at");
    lab.room.write("policy.toml", "");
    for _ in 0..2 {
        lab.start_daemon();
        for client in [&mut silent, &mut talking] {
            client.obey("run 0 1");
            lab.await_process(client, "joins", |process| {
                process.interposed && process.priority == 70
            });
        }
    }
    talking.await_error("the daemon has hung up");
    talking.await_error("at priority 70");
    assert_eq!(silent.errors(), "");
}
