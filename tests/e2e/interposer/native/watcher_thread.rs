//! The interposer's thread, as the kernel sees it.

use crate::lab::*;
use gpuprio_core::WATCHER_NAME;
use std::process::Command;

fn watcher_of(client: &Program) -> Placement {
    Placement::of(client.threads_named(WATCHER_NAME)[0])
}

#[test]
fn the_daemon_places_the_watcher_of_a_host_that_may_not_change_its_scheduling() {
    let lab = Lab::new("patched", "");
    let mut client = lab.enrol(&mut lab.host("confined"), true);
    let core = lab.status().cpu;
    let is_placed = |watcher: Placement| watcher.priority == 97 && watcher.cores == [core];
    await_that("the watcher is placed", || is_placed(watcher_of(&client)));
    client.send("go on");
    assert!(client.wait().success());
}

#[test]
fn a_watcher_is_raised_only_as_far_as_its_process_could_go() {
    let lab = Lab::new("patched", &rule("all", "name = 'puppet'", "priority = 70"));
    let puppet = lab.puppet_named("puppet", true);
    let mut in_namespace = Command::new("unshare");
    in_namespace.arg("--map-root-user");
    for (mut command, priority) in [
        (without_capabilities(&puppet, "-sys_nice"), 0),
        (behind(in_namespace, &puppet), 0),
        (behind(Command::new("env"), &puppet), 97),
    ] {
        let client = lab.enrol(&mut command, true);
        pause(250);
        let watcher = watcher_of(&client);
        assert_eq!(watcher.priority, priority, "{command:?}");
        assert_eq!(watcher.cores == cores_of(client.pid), priority == 0, "{command:?}");
    }
}

#[test]
fn a_process_ends_with_its_last_own_thread_and_no_sooner() {
    let lab = Lab::new("patched", "");
    for scenario in ["ends_in_main", "ends_idle", "ends_busy"] {
        let mut client = lab.enrol(&mut lab.host(scenario), true);
        pause(250);
        assert_eq!(client.threads_named(WATCHER_NAME).len(), 1, "{scenario}");
        client.send("end");
        assert!(client.wait().success(), "{scenario}");
    }
}
