//! `lead`, on the real daemon. Its times are long enough for a noisy machine.

use crate::lab::*;
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_millis(100);

fn lab_with_lead(driver: &'static str, lead: &str) -> Lab {
    Lab::new(driver, &rule("led", "arg = 'led'", &format!("priority = 70\nlead = '{lead}'")))
}

fn start_task(lab: &Lab) -> Program {
    lab.enrol(lab.puppet_command(Some(70)).arg("led"), true)
}

/// Runs a job in each period, until `is_enough`.
fn keep_the_beat(task: &mut Program, mut is_enough: impl FnMut(&Program, u32) -> bool) {
    let start = Instant::now();
    for job in 1.. {
        task.obey("run 0 1");
        if is_enough(task, job) {
            return;
        }
        assert!(start.elapsed() < PATIENCE, "it was never led");
        std::thread::sleep((PERIOD * job).saturating_sub(start.elapsed()));
    }
}

#[test]
fn the_gpu_is_clear_before_the_launch_and_given_back_when_none_comes() {
    for driver in PREEMPTING_DRIVERS {
        let lab = lab_with_lead(driver, "20ms");
        let hog = lab.hog();
        let mut task = start_task(&lab);
        let mut last = 0;
        keep_the_beat(&mut task, |task, _| {
            last = lab.kernel_since(task, last + 1).submitted;
            let before = lab.updates().into_iter().rfind(|update| update.end < last - 5_000_000);
            before.is_some_and(|it| it.parked.contains(&hog.pid) && it.start > last - 45_000_000)
        });
        // A late job may have left a lead in vain already, so the last one gets time to pass.
        std::thread::sleep(3 * PERIOD);
        let process = lab.await_process(&task, "has waited in vain", |it| it.vain_leads > 0);
        assert_eq!(process.lead_ns, Some(20_000_000));
        lab.assert_free(&hog);
        pause(250);
        assert_eq!(lab.listed(&task).led_ns, process.led_ns, "on {driver}, it went on");
    }
}

#[test]
fn it_is_off_above_a_quarter_of_the_period() {
    let lab = lab_with_lead("patched", "50ms");
    let mut task = start_task(&lab);
    keep_the_beat(&mut task, |_, job| job == 9);
    assert_eq!(lab.listed(&task).led_ns, 0);
}

#[test]
fn top_trace_the_metrics_and_profile_show_it_on_the_gate_too() {
    let lab = lab_with_lead("generic", "20ms");
    let _low = lab.background();
    let mut task = start_task(&lab);
    let trace = start_trace(&mut lab.gpuprio("trace -o trace.json"));
    let mut profile = Program::spawn(&mut lab.gpuprio("profile --seconds 1.5 -o tasks.toml"));
    keep_the_beat(&mut task, |task, _| lab.listed(task).led_ns > 0 && profile.ended().is_some());
    lab.await_process(&task, "has waited in vain", |process| process.vain_leads > 0);

    let trace = finish_trace(&lab, trace, "trace.json");
    let leads = slices(&trace, "lead", Some(task.pid));
    // The one in vain may be that of a late job, and need not be the last.
    for in_vain in [false, true] {
        assert!(leads.iter().any(|lead| lead["args"]["in_vain"] == in_vain), "{leads:?}");
    }
    assert!(succeed(&mut lab.gpuprio("top --once")).contains("kept clear by lead: puppet"));
    assert!(succeed(&mut lab.gpuprio("metrics")).contains("gpuprio_process_lead_seconds_total{"));
    let tasks = std::fs::read_to_string(lab.room.path("tasks.toml")).unwrap();
    assert!(tasks.contains("lead = \"20ms\""), "{tasks}");
}
