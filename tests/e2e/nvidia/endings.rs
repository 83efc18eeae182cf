//! Processes and clients that end, and what outlives them.

use super::rm_client;
use crate::lab::*;
use nix::sys::signal::Signal;

/// How often the daemon's threads have gone to sleep.
fn sleeps_of_daemon(lab: &Lab) -> u64 {
    let threads = procfs::process::Process::new(lab.daemon().pid).unwrap().tasks().unwrap();
    threads.flatten().filter_map(|it| it.status().ok()?.voluntary_ctxt_switches).sum()
}

/// Ends a user of the GPU, whose forked child lives on with its file until its input ends.
fn leave_orphan(lab: &Lab) -> Program {
    let mut parent = lab.plain_puppet();
    parent.obey("orphan");
    parent.signal(Signal::SIGKILL);
    parent.wait();
    await_that("it has left", || lab.process(&parent).is_none());
    parent
}

#[test]
fn a_dead_process_that_the_driver_still_lists_costs_no_more_questions() {
    let lab = Lab::new("open", "");
    let sleeps_in_a_while = || {
        let before = sleeps_of_daemon(&lab);
        pause(500);
        sleeps_of_daemon(&lab) - before
    };
    let usual = sleeps_in_a_while();
    let _orphan = leave_orphan(&lab);
    let beside_orphan = sleeps_in_a_while();
    assert!(beside_orphan < 3 * usual + 100, "{beside_orphan} against {usual}");
}

#[test]
fn whoever_gets_the_pid_of_a_dead_user_is_a_user_only_if_it_opens_the_driver() {
    let lab = Lab::new("open", "");
    let orphan = leave_orphan(&lab);
    let heir = compile(&lab, "heir", "heir", &[]);
    let puppet = lab.puppet_command(None);
    let mut command = lab.command(heir);
    command.arg(orphan.pid.to_string());
    let mut heir = Program::spawn(&mut behind(command, &puppet));
    heir.pid = heir.line().parse().unwrap();
    assert_eq!(heir.pid, orphan.pid);
    // The driver has been asked since, or this one would not be known.
    let mut high = lab.puppet(70);
    assert!(lab.process(&heir).is_none());

    heir.obey("go");
    high.obey("begin");
    await_that("it is parked", || lab.disabled_channels(&heir) == 8);
}

#[test]
fn a_client_that_is_being_freed_is_no_failure_of_the_driver() {
    let lab = Lab::new("open", "");
    let mut high = lab.puppet(70);
    let witness = lab.plain_puppet();
    // Its answer changes halfway.
    for delay in [0, 0, 30, 30] {
        let mut low = rm_client::start(&lab);
        rm_client::add_context(&mut low, 3);
        lab.await_process(&low, "has channels", |process| process.preemption.is_some());
        low.obey("free-client");
        pause(delay);
        high.obey("begin");
        await_that("the update is made", || lab.disabled_channels(&witness) == 8);
        high.obey("end");
        await_that("the next is", || lab.disabled_channels(&witness) == 0);
    }
    assert_eq!(lab.status().gpus[0].updates.failed, 0);
}

#[test]
fn a_channel_about_which_a_question_fails_is_not_taken_for_freed() {
    let lab = Lab::bare("open", &["--fail-every", "4", "--quirk", "fails-questions"]).serving("");
    let low = lab.plain_puppet();
    let mut high = lab.puppet(70);
    for _ in 0..6 {
        high.obey("begin");
        await_that("all are disabled", || lab.disabled_channels(&low) == 8);
        high.obey("end");
        await_that("all are enabled", || lab.disabled_channels(&low) == 0);
    }
}
