//! `gpuprio incidents`.

use crate::lab::*;
use gpuprio_api::incident::Incident;
use gpuprio_api::status::State;
use nix::sys::signal::Signal;
use std::fs;
use std::path::PathBuf;

fn policy() -> String {
    rule("eyes", "name = 'robot'", "priority = 70\ndeadline = '100ms'")
}

fn folder(lab: &Lab) -> PathBuf {
    lab.variable("GPUPRIO_SOCKET").with_file_name("incidents")
}

/// A job that is this many milliseconds late when it begins.
#[track_caller]
fn late_job(lab: &Lab, robot: &mut Program, lateness: u64) -> Incident {
    robot.obey(&format!("begin {} late{lateness}; end", 100 + lateness));
    lab.await_incident("it is late", |it| it.job == Some(format!("late{lateness}")))
}

/// The robot's job is parked for 300 ms by `llm`, which an operator has put above it.
fn stall(lab: &Lab, robot: &mut Program, llm: &mut Program) -> Incident {
    robot.obey("cuda");
    lab.await_process(robot, "has its priority", |process| process.priority == 70);
    succeed(&mut lab.gpuprio(&format!("set {} 90", llm.pid)));
    llm.obey("begin");
    lab.await_state(robot, State::Parked);
    robot.obey("begin 20 track");
    robot.send("run 1");
    lab.await_process(robot, "has work", |process| process.segments > 0);
    pause(300);
    succeed(&mut lab.gpuprio(&format!("set {} default", llm.pid)));
    assert_eq!(robot.line(), "0");
    robot.obey("end");
    llm.obey("end");
    lab.await_incident("it has ended late", |it| it.miss.is_some() && !it.unfinished)
}

#[test]
fn a_miss_says_where_the_time_went_and_has_a_trace() {
    for driver in DRIVERS {
        let lab = Lab::new(driver, &policy());
        let mut llm = lab.enrol(&mut lab.puppet_named("llm", true), true);
        let mut robot = lab.marker("robot");
        let incident = stall(&lab, &mut robot, &mut llm);
        let miss = incident.miss.as_ref().unwrap();
        assert!(miss.parked_us > 250_000 && miss.queue_us >= 19_000, "{driver}: {miss:?}");
        assert!(miss.held_by[0].name == "llm" && miss.held_by[0].us > 250_000, "{miss:?}");
        let parts = [miss.own_us, miss.queue_us, miss.parked_us, miss.shared_us, miss.updates_us];
        assert!(miss.response_us - parts.iter().sum::<u64>() - miss.unknown_us < 6, "{miss:?}");
        assert!(matches!(&incident.set[..], [set] if set.name == "llm" && set.priority == 90));
        let sum = succeed(lab.command("sha256sum").arg(lab.room.path("policy.toml")));
        assert_eq!(incident.policy, sum[..12]);
        lab.daemon().await_error(&format!("process {} (llm) had the GPU for", llm.pid));

        let text = succeed(&mut lab.gpuprio(&format!("incidents --trace {}", incident.id)));
        let trace = serde_json::from_str(&text).unwrap();
        for (name, pid) in [("track", robot.pid), ("parked", robot.pid), ("segment", llm.pid)] {
            assert!(!slices(&trace, name, Some(pid)).is_empty(), "{name}: {text}");
        }
    }
}

#[test]
fn a_segment_that_is_late_by_its_own_work_blames_nobody() {
    let lab = Lab::new("patched", &policy());
    let _hog = lab.background();
    let mut robot = lab.marker("robot");
    robot.obey("cuda");
    lab.await_process(&robot, "has its priority", |process| process.priority == 70);
    robot.obey("run 300");
    let incident = lab.await_incident("it is late", |it| it.miss.is_some() && !it.unfinished);
    let miss = incident.miss.unwrap();
    assert!(
        miss.own_us > 250_000 && miss.explanation().contains(" ms of its own work"),
        "{miss:?}"
    );
    assert_eq!(incident.job, None);
}

#[test]
fn a_job_that_never_ends_is_on_record_too() {
    let lab = Lab::new("patched", &policy());
    let mut robot = lab.marker("robot");
    robot.obey("begin 0 stuck");
    lab.daemon().await_error("job \"stuck\" had not ended after");
    let open = lab.await_incident("it is late", |incident| incident.unfinished);
    robot.obey("end");
    lab.await_incident("it has ended", |it| it.id == open.id && !it.unfinished);
    assert_eq!(lab.incidents().len(), 1);
}

#[test]
fn the_record_outlasts_the_daemon_and_a_damaged_file() {
    let mut lab = Lab::new("patched", &policy());
    let first = late_job(&lab, &mut lab.marker("robot"), 500);
    await_that("it is on disk", || folder(&lab).join(format!("trace-{}.json", first.id)).exists());
    lab.end_daemon(Signal::SIGKILL);
    assert_eq!(lab.incidents(), std::slice::from_ref(&first));
    fs::write(folder(&lab).join("shelf-1.json"), b"{\"format\":1,\"us\0\0\0").unwrap();
    lab.start_daemon();
    let crash = lab.await_incident("the crash is listed", |it| it.cause == Some("crash".into()));
    let second = late_job(&lab, &mut lab.marker("robot"), 1);
    lab.end_daemon(Signal::SIGTERM);
    assert_eq!(lab.incidents(), [first.clone(), crash, second]);
    succeed(&mut lab.gpuprio(&format!("incidents --trace {} -o a.json", first.id)));
    assert_eq!(incidents_from(&mut lab.gpuprio("incidents --json --since 2999-01-01")), []);
    assert_eq!(incidents_from(&mut lab.gpuprio("incidents --json --since 1h")).len(), 3);
}

#[test]
fn a_disk_that_takes_nothing_costs_only_the_record() {
    let lab = Lab::bare("patched", &[]);
    fs::write(folder(&lab), "").unwrap();
    let lab = lab.serving(&policy());
    late_job(&lab, &mut lab.marker("robot"), 1);
    lab.daemon().await_error("cannot store incidents");
    lab.assert_held_back(&mut lab.puppet(70), &mut lab.background());
}

#[test]
fn what_the_log_has_held_back_is_summed_up() {
    let lab = Lab::new("patched", &policy());
    let mut robot = lab.marker("robot");
    for lateness in [5000, 6000, 7000, 1000] {
        late_job(&lab, &mut robot, lateness);
    }
    lab.daemon().signal(Signal::SIGTERM);
    await_that("the worst is in the log", || lab.daemon().errors().contains("late7000"));
    assert!(lab.daemon().errors().contains(" more)"));
}

#[test]
fn a_user_sees_no_more_than_the_status_would_show() {
    const SECRET: &str = "a_name_longer_than_procfs_shows";
    let lab = Lab::new("patched", &policy());
    let mut llm = lab.enrol(&mut lab.puppet_named(SECRET, true), true);
    let mut own = Program::spawn(&mut as_nobody(&lab.marker_command("robot"), ""));
    assert_eq!(own.line(), "0");
    let own_id = stall(&lab, &mut own, &mut llm).id;
    let others_id = late_job(&lab, &mut lab.marker("robot"), 77).id;

    let ask = |line: &str| finish(&mut as_nobody(&lab.gpuprio(line), ""));
    for line in ["incidents", "incidents --json", &format!("incidents --trace {own_id}")] {
        let (code, text, _) = ask(line);
        assert!(code == 0 && !text.contains(SECRET) && !text.contains("late77"), "{text}");
    }
    let seen = incidents_from(&mut as_nobody(&lab.gpuprio("incidents --json"), ""));
    let with_figures = seen.iter().filter(|incident| incident.miss.is_some());
    assert!(with_figures.map(|incident| incident.id).eq([own_id]));
    assert_eq!(ask(&format!("incidents --trace {others_id}")).0, 2);
}
