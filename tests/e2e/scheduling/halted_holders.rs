//! A holder that cannot go on lets go of the GPU, whatever the reason.

use crate::lab::*;
use gpuprio_api::status::State::Parked;

/// Halts a holder, and checks that it lets go. Returns when the halt is over.
#[track_caller]
fn assert_lets_go(lab: &Lab, halt: Halt, high: &mut Program, low: &mut Program) {
    let halter = Halter::prepare(lab, halt, high);
    high.obey("begin");
    lab.await_state(low, Parked);
    halter.halt(high);
    let what = format!("has let go after {halt:?}");
    lab.await_process(high, &what, |process| process.stopped);
    lab.assert_free(low);
    low.obey("run 0 1");
    assert_eq!(lab.listed(high).halted.as_deref(), Some(halt.word()), "{halt:?}");
}

#[track_caller]
fn assert_lets_go_until_it_goes_on(lab: &Lab, halt: Halt) {
    let mut low = lab.background();
    let mut high = lab.puppet(70);
    assert_lets_go(lab, halt, &mut high, &mut low);
    let process = lab.await_process(&high, "goes on", |process| !process.stopped);
    assert_eq!(process.halted, None);
    // It is still inside its segment.
    lab.await_state(&low, Parked);
    high.obey("end");
    lab.assert_held_back(&mut high, &mut low);
}

#[track_caller]
fn assert_lets_go_as_it_dies(halt: Halt) {
    for driver in ALL_DRIVERS {
        let lab = Lab::new(driver, "");
        let mut low = lab.background();
        let mut high = lab.puppet(70);
        assert_lets_go(&lab, halt, &mut high, &mut low);
        await_that("it has left", || lab.process(&high).is_none());
        lab.assert_held_back(&mut lab.puppet(60), &mut low);
    }
}

#[test]
fn a_holder_that_is_stopped_or_traced_lets_go_until_it_goes_on() {
    for driver in ALL_DRIVERS {
        let lab = Lab::new(driver, "");
        assert_lets_go_until_it_goes_on(&lab, Halt::Stop);
        assert_lets_go_until_it_goes_on(&lab, Halt::Trace);
    }
}

#[test]
fn a_holder_that_is_frozen_lets_go_until_it_goes_on() {
    for driver in ALL_DRIVERS {
        let lab = Lab::new(driver, "");
        for freezer in Halt::freezers(&lab) {
            assert_lets_go_until_it_goes_on(&lab, freezer);
        }
    }
}

#[test]
fn a_holder_lets_go_while_it_dumps_core() {
    assert_lets_go_as_it_dies(Halt::DumpCore);
}

#[test]
fn a_holder_lets_go_while_its_exit_hangs() {
    assert_lets_go_as_it_dies(Halt::ExitSlowly);
}

#[test]
fn a_holder_lets_go_when_it_is_killed_inside_a_call_that_hangs() {
    assert_lets_go_as_it_dies(Halt::KillWhileBlocked);
}

#[test]
fn a_holder_whose_procfs_does_not_answer_lets_go() {
    let lab = Lab::new("patched", &rule("hung", "user = 'nobody'", "priority = 70"));
    let low = lab.plain_puppet();
    let mut command = as_nobody(&lab.puppet_named("puppet", true), "");
    let mut high = lab.enrol(&mut command, true);
    let file = HangingFile::mount(&lab);
    // The child keeps its connection open.
    high.obey(&format!("clone 0 3000; open :{}; begin", file.path()));
    lab.await_state(&low, Parked);
    high.send("exec :cat");
    file.await_hang();
    let mut look = std::process::Command::new("timeout");
    look.args(["--signal=KILL", "0.5", "cat", &format!("/proc/{}/stat", high.pid)]);
    if look.output().unwrap().status.success() {
        eprintln!("this kernel's procfs answers inside `exec`, so the holder merely sleeps");
        lab.await_process(&high, "is throttled", |process| process.throttles > 0);
        return;
    }
    let process = lab.await_process(&high, "has let go", |process| process.stopped);
    assert_eq!(process.halted.as_deref(), Some("blocked"));
    lab.assert_free(&low);
}
