//! Which channels the daemon finds and disables, however a program makes them.

use super::rm_client::{self, CHANNEL, COMPUTE, GRAPHICS, add_context, allocate};
use crate::lab::*;
use gpuprio_emulator::record::Entry;
use gpuprio_ioctl_sys::nvidia::class;
use nix::sys::signal::Signal;

/// A lab with a holder that never lets go.
fn held(options: &[&str]) -> (Lab, Program) {
    let lab = Lab::bare("open", options).serving(NO_LIMIT);
    let mut high = lab.puppet(70);
    high.obey("begin");
    (lab, high)
}

#[test]
fn a_further_context_is_found_without_a_thorough_look() {
    let (lab, _high) = held(&[]);
    let mut counter = rm_client::start(&lab);
    let mut low = lab.plain_puppet();
    let before = counter.ask("count-clients");
    for contexts in 2..=7 {
        low.obey("new-context");
        await_that("it is parked", || lab.disabled_channels(&low) == 8 * contexts);
    }
    // Each thorough look makes a client. There are two processes to look at.
    let looks = counter.ask("count-clients") - before - 1;
    assert!(looks < 6, "{looks}");
}

#[test]
fn contexts_are_found_and_kept_behind_any_number_of_freed_handles() {
    let (lab, _high) = held(&[]);
    let mut low = rm_client::start(&lab);
    for (index, tsg) in [3, 110, 330].into_iter().enumerate() {
        add_context(&mut low, tsg);
        await_that("a small one is parked", || lab.disabled_channels(&low) == index + 1);
    }
    for tsg in (5000..5030).step_by(3) {
        add_context(&mut low, tsg);
    }
    await_that("the far ones are", || lab.disabled_channels(&low) == 13);
}

/// How many of the client's channels each call has left disabled.
fn counts(lab: &Lab, client: &Program) -> Vec<usize> {
    let count = |entry| match entry {
        Entry::Disabled { pid, count, .. } if pid == client.pid => Some(count),
        _ => None,
    };
    lab.record().into_iter().filter_map(count).collect()
}

#[test]
fn a_context_that_is_scheduled_after_it_was_parked_is_parked_again() {
    for end in ["holder", "daemon"] {
        let (mut lab, mut high) = held(&["--quirk", "counts-disables"]);
        let mut low = rm_client::start(&lab);
        add_context(&mut low, 3);
        await_that("it is parked", || lab.disabled_channels(&low) == 1);
        low.obey("schedule 3");
        await_that("it is parked again", || counts(&lab, &low).windows(2).any(|it| it == [0, 1]));
        // Time for a disable that the firmware counts as a second.
        pause(250);
        assert_eq!(counts(&lab, &low).iter().filter(|count| **count == 0).count(), 1);
        match end {
            "holder" => high.obey("end"),
            _ => lab.end_daemon(Signal::SIGKILL),
        }
        await_that("each disable is undone", || lab.disabled_channels(&low) == 0);
    }
}

#[test]
fn a_tsg_that_draws_is_left_alone_and_one_beside_it_that_only_computes_is_not() {
    // Vulkan's objects can lie far behind their channel.
    for first in [5, 36_804] {
        let (lab, _high) = held(&[]);
        let mut drawer = rm_client::start(&lab);
        allocate(&mut drawer, 1, 3, class::TSG);
        allocate(&mut drawer, 3, 4, CHANNEL);
        allocate(&mut drawer, 4, first + 1, GRAPHICS);
        allocate(&mut drawer, 4, first, COMPUTE);
        lab.listed(&drawer);
        // Trouble is reported once it has lasted for 300 ms.
        pause(600);
        assert_eq!(lab.listed(&drawer).problem, None, "{first}");
        assert!(counts(&lab, &drawer).is_empty(), "{first}");

        add_context(&mut drawer, first + 2);
        await_that("only that is parked", || lab.disabled_channels(&drawer) == 1);
    }
}

#[test]
fn a_channel_is_parked_however_far_its_compute_object_lies() {
    let (lab, _high) = held(&[]);
    let mut low = rm_client::start(&lab);
    allocate(&mut low, 1, 3, class::TSG);
    allocate(&mut low, 3, 4, CHANNEL);
    allocate(&mut low, 4, 0x0100_0000, COMPUTE);
    await_that("it is parked", || lab.disabled_channels(&low) == 1);
}
