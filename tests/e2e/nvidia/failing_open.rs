//! Parking that outlives the daemon, descriptors that outlive their owner, and slow calls.

use crate::lab::*;
use gpuprio_emulator::record::Entry;
use nix::sys::signal::Signal;
use std::time::{Duration, Instant};

/// How many descriptors of the control node the daemon has.
fn control_nodes(lab: &Lab) -> usize {
    let links = std::fs::read_dir(format!("/proc/{}/fd", lab.daemon().pid)).unwrap().flatten();
    links.flat_map(|fd| fd.path().read_link()).filter(|to| to.ends_with("nvidiactl")).count()
}

#[test]
fn the_guardian_release_and_the_next_daemon_each_enable_exactly_what_was_disabled() {
    for helper in ["guardian", "release", "next daemon"] {
        let mut lab = Lab::bare("open", &["--gpus", "2", "--quirk", "counts-disables"]).serving("");
        let mut low = lab.puppet_on("1", None);
        let elsewhere = lab.puppet_on("0", None);
        let mut high = lab.puppet_on("1", Some(70));
        high.obey("begin");
        await_that("it is parked", || lab.disabled_channels(&low) == 8);
        if helper != "guardian" {
            stop_unguarded(lab.daemon());
        }
        lab.daemon = None;
        high.obey("end");
        low.send("run 0 1");
        if helper != "guardian" {
            pause(100);
            assert!(!low.has_answered(), "the emulator has lost the module's quirk");
        }
        match helper {
            "release" => drop(succeed(lab.command("gpupriod").arg("--release"))),
            "next daemon" => lab.start_daemon(),
            _ => {}
        }
        assert_eq!(lab.kernel(&low, 0).length, 1_000_000, "{helper}");
        let touches =
            |entry: &_| matches!(entry, Entry::Disabled { pid, .. } if *pid == elsewhere.pid);
        assert!(!lab.record().iter().any(touches), "{helper}");
    }
}

#[test]
fn a_borrowed_descriptor_is_closed_without_an_enable_when_its_owner_dies_or_runs_another_program() {
    let lab = Lab::new("open", NO_LIMIT);
    let mut high = lab.puppet(70);
    await_that("it has its own and the holder's", || control_nodes(&lab) == 2);
    high.obey("begin");
    for end in ["kill", "exec"] {
        let mut low = lab.plain_puppet();
        await_that("it is parked", || lab.disabled_channels(&low) == 8);
        match end {
            "kill" => low.signal(Signal::SIGKILL),
            _ => low.send("exec 0 0 :exec sleep 60"),
        }
        await_that("the copy is closed", || control_nodes(&lab) == 2);
        // Once a later call is in the record, so is any that came before the close.
        let later = lab.plain_puppet();
        await_that("the next is parked", || lab.disabled_channels(&later) == 8);
        let is_fault = |entry: &_| matches!(entry, Entry::Fault { .. });
        assert!(!lab.record().iter().any(is_fault), "{end}");
        assert_eq!(lab.disabled_channels(&low), 8, "{end}");
        drop(later);
        await_that("its copy is closed too", || control_nodes(&lab) == 2);
    }
}

#[test]
fn a_call_that_takes_seconds_is_counted_and_holds_up_only_its_own_gpu() {
    let options =
        ["--gpus", "2", "--quirk", "separate-locks", "--slow-every", "5", "--slow-call", "3s"];
    let lab = Lab::bare("open", &options).serving("");
    let lows = ["0", "1"].map(|gpu| lab.puppet_on(gpu, None));
    let mut highs = ["0", "1"].map(|gpu| lab.puppet_on(gpu, Some(70)));
    // New channels get further disables for a second, which would shift the count.
    pause(1100);
    let mut switch = |gpu: usize, order: &str, disabled: usize| {
        highs[gpu].obey(order);
        await_that("the call is made", || lab.disabled_channels(&lows[gpu]) == disabled);
    };
    for _ in 0..2 {
        switch(0, "begin", 8);
        switch(0, "end", 0);
    }
    let start = Instant::now();
    switch(0, "begin", 0);
    pause(100);
    switch(1, "begin", 8);
    switch(1, "end", 0);
    lab.assert_daemon_lives();
    assert!(start.elapsed() < Duration::from_secs(3) && lab.disabled_channels(&lows[0]) == 0);
    lab.await_status("counts it", |status| status.gpus[0].updates.slow > 0);
    lab.assert_reported("slow", None);
    lab.assert_daemon_lives();
}
