//! `lead`, on the real daemon. Its times are long enough for a noisy machine.

use crate::lab::*;
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_millis(100);
/// The daemon finds the period from this many jobs in a row.
const JOBS_TO_LEARN: usize = 5;
/// Periods that differ by this much, or a stall this long, may spoil a lead.
const TOLERANCE_NS: u64 = 4_000_000;

fn lab_with_lead(driver: &'static str, lead: &str) -> Lab {
    Lab::new(driver, &rule("led", "arg = 'led'", &format!("priority = 70\nlead = '{lead}'")))
}

fn start_task(lab: &Lab) -> Program {
    lab.enrol(&mut under_fifo(lab.puppet_command(Some(70)).arg("led"), 70), true)
}

/// Runs a job in each period, until `is_enough`.
fn keep_the_beat(task: &mut Program, mut is_enough: impl FnMut(&Program, u32) -> bool) {
    let start = Instant::now();
    for job in 1.. {
        task.obey("run 0 1");
        if is_enough(task, job) {
            return;
        }
        assert!(start.elapsed() < PATIENCE, "the beat never ends");
        std::thread::sleep((PERIOD * job).saturating_sub(start.elapsed()));
    }
}

/// Whether the record shows that the last of these launches followed enough steady ones.
fn is_steady(launches: &[u64]) -> bool {
    let is_period =
        |pair: &[u64]| (pair[1] - pair[0]).abs_diff(PERIOD.as_nanos() as u64) < TOLERANCE_NS / 2;
    launches.len() > JOBS_TO_LEARN && launches.windows(2).rev().take(JOBS_TO_LEARN).all(is_period)
}

/// Each job that follows a steady beat must find the GPU clear, unless a stall is on record.
fn assert_jobs_are_led(lab: &Lab, task: &mut Program, hog: &Program) {
    let mut stalls = StallWatch::start();
    let mut launches = vec![0];
    let mut led_jobs = 0;
    keep_the_beat(task, |task, job| {
        let launch = lab.kernel_since(task, launches[launches.len() - 1] + 1).submitted;
        launches.push(launch);
        let lead = launch - 45_000_000..launch - 5_000_000;
        if is_steady(&launches) && stalls.during(&lead) < TOLERANCE_NS {
            let before = lab.updates().into_iter().rfind(|update| update.end < lead.end).unwrap();
            let is_led = before.parked.contains(&hog.pid) && before.start > lead.start;
            assert!(is_led, "on {}, job {job} came at {launch}, after {before:?}", lab.driver);
            led_jobs += 1;
        }
        led_jobs == 4
    });
}

#[test]
fn the_gpu_is_clear_before_the_launch_and_given_back_when_none_comes() {
    for driver in PREEMPTING_DRIVERS {
        let lab = lab_with_lead(driver, "20ms");
        let hog = lab.hog();
        let mut task = start_task(&lab);
        assert_jobs_are_led(&lab, &mut task, &hog);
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
