//! A process holds the GPU at the priority of the work that it has in flight.

use crate::lab::*;
use gpuprio_api::status::State::{Idle, Parked, Running};
use nix::sys::signal::Signal;
use std::process::Command;

/// Idle processes, which are parked when the floor is above them.
struct Gauges([(u8, Program); 3]);

impl Gauges {
    fn new(lab: &Lab) -> Self {
        Self([5, 30, 60].map(|priority| (priority, lab.puppet(priority))))
    }

    #[track_caller]
    fn assert_floor(&self, lab: &Lab, floor: u8) {
        for (priority, gauge) in &self.0 {
            lab.await_state(gauge, if *priority < floor { Parked } else { Idle });
        }
        lab.assert_stays(&self.0[0].1, if floor > self.0[0].0 { Parked } else { Idle });
        assert!(!lab.status().throttled);
    }

    /// Work that `thread` launches now has this priority.
    #[track_caller]
    fn assert_launches_at(&self, lab: &Lab, team: &mut Program, thread: &str, priority: u8) {
        team.obey(&format!("{thread} block 1"));
        self.assert_floor(lab, priority);
        team.obey(&format!("{thread} unblock; {thread} sync 1"));
        self.assert_floor(lab, 0);
    }
}

fn lab_with(policy: &str) -> (Lab, Gauges) {
    let lab = Lab::new("patched", policy);
    let gauges = Gauges::new(&lab);
    (lab, gauges)
}

#[test]
fn the_floor_follows_the_most_urgent_work_in_flight() {
    for driver in ALL_DRIVERS {
        let lab = Lab::new(driver, &team_rule());
        let gauges = Gauges::new(&lab);
        let mut team = lab.team();
        team.obey("mapper begin");
        gauges.assert_floor(&lab, 10);
        team.obey("urgent block 1");
        gauges.assert_floor(&lab, 80);
        team.obey("urgent unblock");
        gauges.assert_floor(&lab, 10);
        team.obey("mapper end");
        gauges.assert_floor(&lab, 0);
        let process = lab.listed(&team);
        assert_eq!((process.priority, process.highest_priority), (10, Some(80)));
    }
}

#[test]
fn a_middle_priority_preempts_the_background_thread_and_yields_to_the_urgent_one() {
    for driver in PREEMPTING_DRIVERS {
        let lab = Lab::new(driver, &team_rule());
        let mut team = lab.team();
        let mut middle = lab.puppet(50);
        team.obey("mapper launch 1 300");
        lab.assert_protected(&mut middle, &[&team]);
        team.obey("mapper sync 1");

        middle.obey("launch 0 400");
        lab.await_state(&team, Parked);
        team.obey("urgent run 2 100");
        let urgent = lab.kernel_of_length(&team, 100);
        assert!(urgent.end < lab.kernel_of_length(&middle, 400).end);
        assert_eq!(lab.gpu_time(&middle, urgent.end - urgent.length / 2, urgent.end), 0);
    }
}

#[test]
fn background_work_causes_no_update_inside_a_higher_job() {
    let lab = Lab::new("patched", &team_rule());
    let mut team = lab.team();
    let mut middle = lab.puppet(50);
    team.obey("urgent run 2 1; mapper run 1 1");
    middle.obey("begin");
    await_that("it is parked", || lab.driver_has_parked(&[&team]));
    let updates = lab.updates().len();
    team.obey("mapper launch 1 1");
    lab.assert_stays(&team, Parked);
    assert_eq!(lab.updates().len(), updates);
}

#[test]
fn work_that_only_waits_raises_no_floor_but_is_not_parked_from_below() {
    let (lab, gauges) = lab_with(&team_rule());
    let mut team = lab.team();
    team.obey("mapper run 1 1; urgent await-host 2; urgent launch 2 1");
    gauges.assert_floor(&lab, 0);
    let mut middle = lab.puppet(50);
    middle.obey("begin");
    gauges.assert_floor(&lab, 50);
    lab.assert_stays(&team, Idle);
    team.obey("urgent unblock; urgent sync 2");
    lab.assert_stays(&team, Parked);
}

#[test]
fn a_thread_is_matched_by_the_name_that_it_has_now_and_the_first_rule_wins() {
    let threads = thread_rule("obstacle_detector", "priority = 40") + &thread_rule("obs*", "");
    let (lab, gauges) =
        lab_with(&(team_rule() + &threads + &thread_rule("o?her", "priority = 70")));
    let mut team = lab.team();
    for (name, priority) in
        [("pool", 10), ("urgent-2", 80), ("obstacle_detector", 40), ("obstacle", 10), ("other", 70)]
    {
        team.obey(&format!("pool rename {name}"));
        gauges.assert_launches_at(&lab, &mut team, "pool", priority);
    }
}

#[test]
fn a_thread_that_is_renamed_inside_a_segment_is_matched_too() {
    let (lab, gauges) =
        lab_with(&(NO_LIMIT.to_owned() + &team_rule() + &thread_rule("x", "priority = 90")));
    let top = lab.puppet(85);
    let mut team = lab.team();
    team.obey("urgent block 1; urgent rename x");
    gauges.assert_floor(&lab, 80);
    await_that("a launch has the new priority", || {
        team.obey("urgent launch 1 0.01");
        lab.listed(&top).state == Parked
    });
}

#[test]
fn with_per_thread_a_real_time_thread_launches_at_its_own_priority() {
    let (lab, gauges) = lab_with(&rule("team", "name = 'team'", "per_thread = true"));
    let mut team = lab.team();
    team.obey("fast fifo 0 70; slow fifo 0 20");
    lab.await_process(&team, "follows", |process| process.highest_priority == Some(70));
    for (thread, priority) in [("slow", 20), ("fast", 70), ("normal", 0)] {
        gauges.assert_launches_at(&lab, &mut team, thread, priority);
    }
}

#[test]
fn without_the_new_keys_every_thread_has_the_highest_cpu_priority() {
    let (lab, gauges) = lab_with("");
    let mut team = lab.team();
    team.obey("fast fifo 0 70");
    lab.await_process(&team, "follows", |process| process.priority == 70);
    gauges.assert_launches_at(&lab, &mut team, "normal", 70);
}

#[test]
fn a_thread_gets_what_it_asks_for_as_far_as_its_process_may() {
    let (lab, gauges) =
        lab_with(&rule("team", "name = 'team'", "priority = 10\nmax_priority = 40"));
    let mut team = lab.enrol(&mut as_nobody(&lab.team_command(), ""), true);
    for (asked, priority) in [(20, 20), (40, 40), (0, 0), (-1, 10), (1000, 40)] {
        team.obey(&format!("asker ask 0 {asked}"));
        gauges.assert_launches_at(&lab, &mut team, "asker", priority);
        assert!(asked > 40 || lab.loss_count("join") == 0);
    }
    gauges.assert_launches_at(&lab, &mut team, "other", 10);
    lab.assert_reported("join", Some(team.pid));
}

#[test]
fn a_best_effort_process_is_heard_once_a_thread_asks() {
    let (lab, gauges) = lab_with("");
    let mut team = lab.team();
    team.obey("other run 1 1; asker ask 0 70");
    gauges.assert_launches_at(&lab, &mut team, "asker", 70);
    gauges.assert_launches_at(&lab, &mut team, "other", 0);
}

#[test]
fn asking_does_nothing_without_the_library_or_the_daemon() {
    let lab = Lab::bare("patched", &[]);
    for is_interposed in [false, true] {
        let mut command = lab.team_command();
        if !is_interposed {
            command.env_remove("LD_PRELOAD");
        }
        let mut team = lab.enrol(&mut command, is_interposed);
        team.obey("a ask 0 80; a block 1; b run 2 1; b unblock; a sync 1; a stream-priority 1");
    }
}

#[test]
fn a_fixed_rule_and_unmatched_priority_hold_against_root() {
    let fixed = rule("team", "arg = 'fixed'", "priority = 20\nfixed = true");
    let gauges = rule("gauges", "name = 'puppet'", "");
    let (lab, gauges) = lab_with(&format!("[daemon]\nunmatched_priority = 40\n{fixed}{gauges}"));
    for (argument, priority) in [("fixed", 20), ("unmatched", 40)] {
        let mut team =
            lab.enrol(lab.team_command().arg(argument).env("GPUPRIO_PRIORITY", "90"), true);
        team.obey("asker ask 0 95; asker fifo 0 70");
        gauges.assert_launches_at(&lab, &mut team, "asker", priority);
        assert_eq!(lab.listed(&team).priority, priority);
    }
}

#[test]
fn set_a_reload_and_a_new_daemon_reach_the_work_in_flight() {
    let (mut lab, gauges) = lab_with(&(NO_LIMIT.to_owned() + &team_rule()));
    let mut team = lab.team();
    team.obey("urgent block 1");
    gauges.assert_floor(&lab, 80);
    succeed(&mut lab.gpuprio("set team 20"));
    gauges.assert_floor(&lab, 20);
    succeed(&mut lab.gpuprio("set team default"));
    gauges.assert_floor(&lab, 80);
    lab.reload(&(NO_LIMIT.to_owned() + &team_rule().replace("80", "40")));
    gauges.assert_floor(&lab, 40);
    lab.end_daemon(Signal::SIGKILL);
    lab.start_daemon();
    Gauges::new(&lab).assert_floor(&lab, 40);
}

#[test]
fn a_rule_places_one_thread_and_leaves_the_others_alone() {
    let lab = Lab::new("patched", &(team_rule() + "cpu_priority = 40\ncpus = [1]"));
    let mut team = lab.team();
    let other = team.ask("mapper id");
    succeed(Command::new("chrt").args(["--batch", "--pid", "0", &other.to_string()]));
    let pid = team.pid;
    let before = [pid, other].map(Placement::of);
    let urgent = team.ask("urgent id");
    let is_placed = || Placement::of(urgent).priority == 40 && cores_of(urgent) == [1];
    await_that("it is placed", is_placed);
    assert_eq!([pid, other].map(Placement::of), before);
    assert_eq!(lab.listed(&team).priority, 10);
    team.obey("urgent rename idle");
    await_that("it is put back", || Placement::of(urgent) == before[0]);
    assert_eq!([pid, other].map(Placement::of), before);
}

#[test]
fn threads_that_no_interposer_tells_apart_are_reported() {
    let lab = Lab::new("patched", &team_rule());
    let mut interposed = lab.team();
    interposed.obey("urgent begin");
    lab.await_state(&interposed, Running);
    let plain = lab.enrol(lab.team_command().env_remove("LD_PRELOAD"), false);
    lab.assert_reported("threads", Some(plain.pid));
    assert_eq!(lab.loss_count("threads"), 1);
}
