//! What is special to each backend.

use crate::lab::*;
use gpuprio_api::status::State::Parked;
use nix::sys::signal::Signal;

#[test]
fn auto_takes_the_best_that_works_and_says_why() {
    let reasons =
        ["backend nvgpu,", "lacks gpuprio's patch", "nvgpu-stock does not work: cannot use"];
    for ((driver, backend), reason) in
        DRIVERS.into_iter().zip(["nvgpu", "nvgpu-stock", "gate"]).zip(reasons)
    {
        let lab = Lab::new(driver, "");
        assert_eq!(lab.status().backend.to_string(), backend);
        lab.daemon().await_error(reason);
    }
    let lab = Lab::bare("stock", &[]);
    lab.room.write("policy.toml", "[daemon]\nbackend = 'nvgpu'");
    let (code, _, errors) = finish(&mut lab.daemon_command());
    assert!(code == 2 && errors.contains("lacks gpuprio's patch"), "{errors}");
}

#[test]
fn the_patchs_ioctl_needs_cap_sys_nice() {
    let lab = Lab::bare("patched", &[]);
    lab.room.write("policy.toml", "[daemon]\nbackend = 'nvgpu'");
    let (code, _, errors) = finish(&mut without_capabilities(&lab.daemon_command(), "-sys_nice"));
    assert!(code == 2 && errors.contains("lacks CAP_SYS_NICE"), "{errors}");
}

#[test]
fn failing_calls_are_retried_and_reported() {
    for driver in ["patched", "stock"] {
        let lab = Lab::bare(driver, &["--fail-every", "3"]).serving("");
        let mut low = lab.plain_puppet();
        let mut high = lab.puppet(70);
        low.obey(&format!("launch 3 {ENDLESS}"));
        for _ in 0..12 {
            lab.assert_protected(&mut high, &[&low]);
            low.obey("run 4 1");
        }
        assert!(lab.status().updates.failed > 0);
        lab.daemon().await_error("a call of the driver failed (EIO");
    }
}

#[test]
fn stock_parks_again_what_the_driver_enables_and_what_is_opened_later() {
    let lab = Lab::new("stock", "");
    let mut low = lab.plain_puppet();
    let mut high = lab.puppet(70);
    high.obey("begin");
    lab.await_state(&low, Parked);
    let start = now();
    low.obey("launch 0 150; renew-stream 3; new-context; launch 0 150");
    pause(400);
    let released = now();
    high.obey("end");
    assert!((0..2).all(|index| lab.kernel(&low, index).end > released));
    assert!(lab.gpu_time(&low, start, released) > 0, "the emulator has lost the driver's quirk");
}

#[test]
fn a_parked_process_gets_no_time_when_it_joins() {
    for driver in ["patched", "stock", "open"] {
        let mut lab = Lab::new(driver, NO_LIMIT);
        let mut low = lab.puppet(0);
        low.obey(&format!("launch 0 {ENDLESS}"));
        low.signal(Signal::SIGSTOP);
        lab.end_daemon(Signal::SIGTERM);
        lab.start_daemon();
        let mut high = lab.puppet(70);
        high.obey("begin; run 0 0.1");
        await_that("it is parked", || lab.driver_has_parked(&[&low]));
        assert!(!lab.listed(&low).interposed);

        let start = now();
        low.signal(Signal::SIGCONT);
        lab.await_process(&low, "has joined", |process| process.interposed);
        high.obey("run 0 5");
        let is_freed = |update: &Update| update.start > start && !update.parked.contains(&low.pid);
        assert!(!lab.updates().iter().any(is_freed), "on {driver}");
    }
}

#[test]
fn stock_lets_go_of_a_tsg_that_its_owner_has_closed() {
    let lab = Lab::new("stock", "");
    let copies = |count| {
        let links = std::fs::read_dir(format!("/proc/{}/fd", lab.daemon().pid)).unwrap().flatten();
        (links.flat_map(|fd| fd.path().read_link()).filter(|to| to.ends_with("tsg")).count()
            == count)
            .then_some(())
    };
    let mut client = lab.plain_puppet();
    client.obey("new-context");
    eventually("both are copied", || copies(2));
    client.obey("destroy-context");
    eventually("one is dropped", || copies(1));
    drop(client);
    eventually("the other is dropped", || copies(0));
}

#[test]
fn stock_never_parks_for_as_long_as_the_watchdog_waits() {
    let lab = Lab::new("stock", NO_LIMIT);
    let mut low = lab.plain_puppet();
    let mut high = lab.puppet(70);
    high.obey("begin");
    lab.await_state(&low, Parked);
    low.obey("run 0 5");
    assert_eq!(lab.kernel(&low, 0).length, 5_000_000);
    lab.assert_no_watchdog();
}

#[test]
fn stock_is_released_by_hand_or_by_the_next_daemon() {
    for by_hand in [true, false] {
        let mut lab = Lab::new("stock", "");
        let mut low = lab.plain_puppet();
        let mut high = lab.puppet(70);
        high.obey("begin");
        lab.await_state(&low, Parked);
        stop_unguarded(lab.daemon());
        lab.daemon = None;
        high.obey("end");
        low.send("run 0 1");
        pause(100);
        assert!(!low.has_answered());
        if by_hand {
            succeed(lab.command("gpupriod").arg("--release"));
        } else {
            lab.start_daemon();
        }
        assert_eq!(lab.kernel(&low, 0).length, 1_000_000);
    }
}

#[test]
fn gate_holds_no_launch_during_a_capture() {
    let lab = Lab::new("generic", "");
    let mut low = lab.puppet(0);
    let mut high = lab.puppet(70);
    high.obey("begin");
    lab.await_state(&low, Parked);
    low.obey("capture 3; launch 3 1; launch 4 1; end-capture 3");
    low.send("replay 3");
    pause(100);
    assert!(!low.has_answered());
    high.obey("end");
    assert_eq!(low.line(), "0");
}

#[test]
fn gate_opens_by_itself_when_not_even_the_guardian_is_left() {
    let lab = Lab::new("generic", "");
    let mut low = lab.puppet(0);
    let mut high = lab.puppet(70);
    high.obey("begin");
    lab.await_state(&low, Parked);
    stop_unguarded(lab.daemon());
    low.obey("run 0 1");
}

#[test]
#[ignore = "`.ci/full selftest` runs this"]
fn every_driver_works_for_nobody() {
    let room = Room::new();
    let gpuprio = room.adopt(binary("gpuprio"), "gpuprio");
    for (driver, backend) in DRIVERS.into_iter().zip(["nvgpu", "nvgpu-stock", "gate"]) {
        let mut command = std::process::Command::new(&gpuprio);
        command.args(["emulate", "--driver", driver, "--", "gpuprio", "selftest", "--json"]);
        let report: serde_json::Value =
            serde_json::from_str(&succeed(&mut as_nobody(&command, ""))).unwrap();
        assert_eq!((&report["backend"], &report["preempts"]), (&backend.into(), &true.into()));
    }
}
