//! A rule stays in force until `exec`, a reload, or a change of user or control group.

use crate::lab::*;
use nix::sys::signal::Signal;
use std::fs;

fn lab_with_rule(driver: &'static str) -> Lab {
    Lab::new(driver, &rule("top", "exe = '/**/bin/top', arg = 'urgent', user = 0", "priority = 90"))
}

fn start_top(lab: &Lab, is_interposed: bool) -> Program {
    lab.enrol(lab.puppet_named("bin/top", is_interposed).arg("urgent"), is_interposed)
}

fn rename(lab: &Lab, from: &str, to: &str) {
    fs::rename(lab.room.path(from), lab.room.path(to)).unwrap();
}

/// The daemon looks at each process every 100 ms.
fn let_the_daemon_look() {
    pause(300);
}

#[track_caller]
fn assert_has_rule(lab: &Lab, top: &Program) {
    let_the_daemon_look();
    let process = lab.listed(top);
    assert_eq!(process.rule.as_deref(), Some("top"));
    assert_eq!(process.priority, 90);
    assert_eq!(lab.loss_count("rule"), 0);
}

#[track_caller]
fn assert_rule_outlasts(change: impl Fn(&mut Lab, &mut Program)) {
    let mut lab = lab_with_rule("patched");
    let low = lab.hog();
    let mut top = start_top(&lab, true);
    change(&mut lab, &mut top);
    assert_has_rule(&lab, &top);
    lab.assert_protected(&mut top, &[&low]);
}

#[test]
fn a_rule_outlasts_a_rename_of_the_program_or_its_folder() {
    assert_rule_outlasts(|lab, _| rename(lab, "bin/top", "bin/other"));
    assert_rule_outlasts(|lab, _| rename(lab, "bin", "old"));
}

#[test]
fn a_rule_outlasts_the_replacement_of_the_program() {
    assert_rule_outlasts(|lab, _| {
        rename(lab, "bin/top", "bin/top.old");
        lab.room.adopt("/bin/true", "bin/top");
        fs::remove_file(lab.room.path("bin/top.old")).unwrap();
    });
}

#[test]
fn a_rule_outlasts_a_new_title() {
    assert_rule_outlasts(|_, top| top.obey("retitle"));
}

#[test]
fn a_rule_outlasts_a_rename_and_then_the_daemon() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        assert_rule_outlasts(|lab, top| {
            rename(lab, "bin/top", "bin/other");
            let_the_daemon_look();
            lab.end_daemon(signal);
            lab.start_daemon();
            top.obey("run 0 1");
        });
    }
}

#[test]
fn a_rename_gives_no_rule_to_a_process_that_had_none() {
    let lab = lab_with_rule("patched");
    let client = lab.enrol(lab.puppet_named("bin/other", false).arg("urgent"), false);
    rename(&lab, "bin/other", "bin/top");
    let_the_daemon_look();
    assert_eq!(lab.listed(&client).rule, None);
}

#[test]
fn a_rule_and_the_parking_outlast_the_main_thread() {
    for driver in PREEMPTING_DRIVERS {
        let lab = lab_with_rule(driver);
        let mut low = lab.hog();
        let mut top = start_top(&lab, true);
        low.obey("end-main-thread");
        top.obey("end-main-thread");
        assert_has_rule(&lab, &top);
        lab.assert_protected(&mut top, &[&low]);
    }
}

#[test]
fn a_rule_outlasts_the_context() {
    let lab = lab_with_rule("patched");
    let mut top = start_top(&lab, false);
    top.obey("retitle; release");
    let_the_daemon_look();
    top.obey("restart");
    assert_has_rule(&lab, &top);
}

#[test]
fn what_set_has_given_outlasts_the_context() {
    let lab = Lab::new("patched", "");
    let mut client = lab.plain_puppet();
    succeed(&mut lab.gpuprio(&format!("set {} 60", client.pid)));
    client.obey("release");
    let_the_daemon_look();
    client.obey("restart");
    assert_eq!(lab.listed(&client).priority, 60);
}

#[test]
fn a_lack_of_descriptors_costs_no_rule_and_hides_no_process_for_good() {
    for driver in PREEMPTING_DRIVERS {
        let lab = lab_with_rule(driver);
        let mut hogs = vec![lab.hog()];
        let mut top = start_top(&lab, true);
        // With each number, another step of finding a process fails.
        for spare in 0..4 {
            let mut newcomer = lab.while_daemon_lacks_descriptors(spare, || {
                let mut newcomer = Program::spawn(&mut lab.background_command());
                assert_eq!(newcomer.line(), "0");
                let_the_daemon_look();
                lab.assert_protected(&mut top, &[&hogs[0]]);
                newcomer
            });
            newcomer.obey(&format!("launch 0 {ENDLESS}"));
            lab.listed(&newcomer);
            hogs.push(newcomer);
            lab.assert_protected(&mut top, &hogs.iter().collect::<Vec<_>>());
        }
        // This is long enough for the daemon to look at its backend.
        lab.while_daemon_lacks_descriptors(0, || pause(500));
        assert_eq!(lab.loss_count("backend"), 0, "on {driver}");
        assert_has_rule(&lab, &top);
    }
}
