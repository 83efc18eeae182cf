//! Among the threads of one process, urgent work goes first, and nothing waits for ever.

use crate::lab::*;
use gpuprio_emulator::record::Work;
use nix::sys::signal::Signal;

fn start(driver: &'static str) -> (Lab, Program) {
    let lab = Lab::new(driver, &team_rule());
    let team = lab.team();
    (lab, team)
}

#[track_caller]
fn assert_is_held(team: &mut Program, thread: &str) {
    pause(60);
    assert_eq!(team.ask(&format!("{thread} is-busy")), 1, "{thread} is not held");
}

/// It takes far less than the second after which any hold ends.
#[track_caller]
fn assert_is_not_held(team: &mut Program, lines: &str) {
    let start = now();
    team.obey(lines);
    assert!(now() - start < 700_000_000, "it was held: {lines}");
}

#[test]
fn a_lower_threads_launch_is_held_while_a_higher_one_has_work() {
    for driver in DRIVERS {
        let (lab, mut team) = start(driver);
        team.obey("urgent block 2; mapper &run 1 3");
        assert_is_held(&mut team, "mapper");
        team.obey("urgent-2 run 3 1");
        let released = now();
        assert_is_not_held(&mut team, "urgent unblock; mapper rest");
        assert!(lab.kernel_of_length(&team, 3).submitted > released, "{driver}");
    }
}

#[test]
fn a_lower_threads_queue_stays_short_even_in_the_default_stream() {
    for streams in [(1, 2), (0, 0)] {
        let (lab, mut team) = start("patched");
        team.obey(&format!("mapper &hog {} 4 50", streams.0));
        lab.kernel(&team, 3);
        team.obey(&format!("urgent run {} 1", streams.1));
        let urgent = lab.kernel_of_length(&team, 1);
        let kernels = lab.kernels(&team).into_iter();
        let ahead = kernels.filter(|other| (urgent.submitted..urgent.end).contains(&other.end));
        // One was running, and one may have been on its way.
        assert!(ahead.count() <= 2, "{streams:?}");
    }
}

#[test]
fn an_urgent_stream_passes_a_long_graph_of_a_lower_thread() {
    let (lab, mut team) = start("patched");
    team.obey("mapper capture 1; mapper launch 1 10 40; mapper end-capture 1; mapper replay 1");
    team.obey("urgent run 2 1 5; mapper sync 1");
    let kernels = lab.kernels(&team);
    let urgent: Vec<_> = kernels.iter().filter(|kernel| kernel.length == 1_000_000).collect();
    for own in urgent {
        let overtakes = |other: &&Work| {
            other.length > own.length && (own.submitted + 1..own.start).contains(&other.start)
        };
        assert_eq!(kernels.iter().find(overtakes), None, "{own:?}");
    }
    assert!(team.ask("urgent stream-priority 2") < 0);
    assert_eq!(team.ask("urgent stream-priority 1"), 0);
    team.obey("mapper run 2 1; mapper stream-priority 2");
}

#[test]
fn a_driver_that_documents_no_such_priority_is_not_asked_for_one() {
    let lab = Lab::bare("patched", &["--driver-version", "11040"]).serving(&team_rule());
    lab.team().obey("mapper run 1 1; urgent run 2 1; urgent stream-priority 2");
}

#[test]
fn a_background_stream_inherits_the_priority_of_an_urgent_one_that_waits_for_it() {
    for driver in DRIVERS {
        let (lab, mut team) = start(driver);
        team.obey("mapper launch 1 100");
        let mut middle = lab.puppet(50);
        middle.obey("begin");
        assert_is_not_held(&mut team, "urgent follow 2 1; urgent run 2 1");
        assert!(lab.kernel_of_length(&team, 100).end <= lab.kernel_of_length(&team, 1).start);
    }
}

#[test]
fn an_urgent_stream_that_waits_for_the_host_holds_no_launch() {
    let (_lab, mut team) = start("patched");
    team.obey("urgent await-host 2; urgent launch 2 1");
    assert_is_not_held(&mut team, "mapper run 1 1 3; mapper unblock; urgent sync 2");
}

#[test]
fn a_wait_that_is_not_seen_holds_the_thread_that_would_end_it_only_once() {
    let (_lab, mut team) = start("patched");
    team.obey("urgent block 2; mapper run 1 1");
    assert_is_not_held(&mut team, "mapper run 1 1 50; mapper unblock; urgent sync 2");
}

#[test]
fn threads_that_share_a_stream_keep_its_order_and_hold_the_gpu_only_as_long_as_they_must() {
    let (lab, mut team) = start("patched");
    let mut middle = lab.puppet(50);
    for _ in 0..20 {
        team.obey("mapper &run 1 0.2 3; urgent &run 1 0.1 3");
    }
    team.obey("mapper rest; urgent rest; mapper launch 1 100");
    middle.obey("begin");
    assert_is_not_held(&mut team, "urgent run 1 3");
    assert!(lab.kernel_of_length(&team, 100).end <= lab.kernel_of_length(&team, 3).start);
    assert_eq!(lab.kernels(&team).len(), 20 * 6 + 2);
    middle.obey("end");
    team.obey(&format!("urgent launch 1 5; mapper launch 1 {ENDLESS}"));
    lab.assert_protected(&mut middle, &[&team]);
}

#[test]
fn no_launch_is_held_during_a_capture() {
    let (lab, mut team) = start("patched");
    team.obey("urgent block 2; other &launch 3 2");
    assert_is_held(&mut team, "other");
    let capture = "mapper capture 1; mapper launch 1 3 2; other rest; mapper end-capture 1";
    assert_is_not_held(&mut team, capture);
    team.obey("urgent unblock; mapper replay 1; mapper sync 1");
    lab.kernel_of_length(&team, 3);
}

#[test]
fn the_end_of_the_daemon_frees_a_held_launch() {
    let (mut lab, mut team) = start("patched");
    team.obey("urgent block 2; mapper &run 1 1");
    assert_is_held(&mut team, "mapper");
    lab.daemon.take().unwrap().signal(Signal::SIGKILL);
    assert_is_not_held(&mut team, "mapper rest; urgent launch 2 1; mapper run 1 1");
}

#[test]
fn threads_of_one_priority_hold_nothing() {
    let lab = Lab::new("patched", &rule("team", "name = 'team'", "priority = 70"));
    let mut team = lab.team();
    assert_is_not_held(&mut team, "a block 2; b run 1 1; b launch 3 100 20; a stream-priority 2");
}

#[test]
fn more_priorities_than_slots_still_all_run() {
    let lab = Lab::new("patched", "");
    let mut team = lab.team();
    for priority in 1..=20 {
        team.obey(&format!("t{priority} ask 0 {priority}; t{priority} &run {} 1 5", priority % 5));
    }
    for priority in 1..=20 {
        team.obey(&format!("t{priority} rest"));
    }
    lab.kernel(&team, 99);
    lab.assert_free(&lab.background());
}
