//! Modules whose calls do not come through the interposer.

use crate::lab::*;
use gpuprio_api::status::State::{Idle, Running};

fn lab_with_plugin(policy: &str) -> Lab {
    let lab = Lab::new("patched", policy);
    compile(&lab, "plugin", "libplugin.so", &["-shared", "-fPIC", "-lcuda"]);
    lab
}

#[test]
fn only_a_module_that_bypasses_the_hooks_gets_its_process_polled() {
    let lab = lab_with_plugin("");
    for (load, bypasses) in [("load", false), ("load-deep", true), ("load-apart", true)] {
        let mut client = lab.puppet(70);
        client.obey(load);
        lab.await_process(&client, "is judged", |process| process.polled == bypasses);
        pause(150);
        let process = lab.listed(&client);
        assert_eq!((process.polled, process.unseen_work), (bypasses, bypasses), "{load}");
        for report in ["status", "doctor"] {
            let text = finish(&mut lab.gpuprio(report)).1;
            assert_eq!(text.contains("bypasses the interposer"), bypasses, "{text}");
        }
    }
}

#[test]
fn where_polling_is_off_the_status_still_tells_of_unseen_work() {
    let lab = lab_with_plugin("[daemon]\nmode = 'ioctl'");
    let mut client = lab.puppet(70);
    client.obey("load-deep");
    assert!(!lab.await_process(&client, "is judged", |process| process.unseen_work).polled);
    assert!(finish(&mut lab.gpuprio("doctor")).1.contains("that work is unprotected"));
}

#[test]
fn both_the_unseen_and_the_seen_work_of_such_a_process_are_protected() {
    let lab = lab_with_plugin("");
    let hog = lab.hog();
    let mut client = lab.puppet(70);
    client.obey("load-deep");
    lab.await_process(&client, "is polled", |process| process.polled);
    // The puppet's own wait sleeps, so polling alone would miss it.
    for (index, run) in ["plugin-run 3 200", "run 3 200"].into_iter().enumerate() {
        client.obey(run);
        let kernel = lab.kernel(&client, index);
        lab.assert_free(&hog);
        assert_eq!(lab.gpu_time(&hog, kernel.end - kernel.length / 2, kernel.end), 0, "{run}");
    }
}

#[test]
fn a_stream_that_ends_unseen_is_never_named_again() {
    let lab = lab_with_plugin("");
    for script in ["load-deep; block 3; launch 3 1", "block 3; launch 3 1; load-deep"] {
        for priority in [70, 0] {
            let mut client = lab.puppet(priority);
            client.obey(&format!("{script}; plugin-destroy 3"));
            lab.assert_stays(&client, Running);
            client.obey("unblock");
            lab.await_state(&client, Idle);
        }
    }
}
