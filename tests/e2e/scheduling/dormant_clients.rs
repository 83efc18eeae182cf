//! A real-time client that has not run for a while is looked at seldom, and loses nothing by it.

use crate::lab::*;
use std::process::Command;

/// Longer than it takes to become dormant.
const QUIET_MS: u64 = 1300;

#[test]
fn it_is_protected_at_once_and_its_new_thread_is_placed() {
    let lab = Lab::new("stock", &rule("top", "arg = 'top', user = 0", "priority = 70\ncpus = [1]"));
    let hog = lab.hog();
    let mut top = lab.enrol(lab.puppet_command(Some(70)).arg("top"), true);
    pause(QUIET_MS);
    lab.assert_protected(&mut top, &[&hog]);

    pause(QUIET_MS);
    succeed(Command::new("taskset").args(["--pid", "--cpu-list", "0", &top.pid.to_string()]));
    top.obey("thread-at 0 0");
    let threads = || procfs::process::Process::new(top.pid).unwrap().tasks().unwrap().flatten();
    let newest = threads().map(|thread| thread.tid).last().unwrap();
    await_that("it is placed", || cores_of(newest) == [1]);
}

#[test]
fn the_status_shows_what_somebody_else_has_changed() {
    let lab = Lab::new("patched", "");
    let client = lab.enrol(&mut under_fifo(&lab.puppet_named("puppet", true), 30), true);
    pause(QUIET_MS);
    succeed(Command::new("chrt").args(["--fifo", "--pid", "40", &client.pid.to_string()]));
    lab.await_process(&client, "has its new priority", |process| process.priority == 40);
}
