//! `gpuprioJobBegin` and `gpuprioJobEnd`.

use crate::lab::*;
use gpuprio_api::status::{Jobs, Process, State};
use nix::sys::signal::Signal;

/// Each name, with how many of its jobs have ended and are open.
#[track_caller]
fn await_jobs(lab: &Lab, pid: i32, wanted: &[(&str, u64, u64)]) -> Vec<Jobs> {
    eventually(&format!("the jobs are {wanted:?}"), || {
        let jobs = lab.try_status()?.processes.into_iter().find(|it| it.pid == pid)?.jobs;
        let found = jobs.iter().map(|jobs| (&*jobs.name, jobs.ended, jobs.open));
        found.eq(wanted.iter().copied()).then_some(jobs)
    })
}

#[test]
fn an_end_closes_the_threads_latest_job_or_else_the_oldest_and_needs_no_cuda() {
    let lab = Lab::new("patched", &rule("all", "name = 'robot'", "priority = 70"));
    let low = lab.plain_puppet();
    let mut robot = lab.marker("robot");
    robot.obey("end; begin-in-thread 0 a; begin 0 b; begin 0 c; end");
    await_jobs(&lab, robot.pid, &[("a", 0, 1), ("b", 0, 1), ("c", 1, 0)]);
    lab.assert_stays(&low, State::Idle);
    robot.obey("end-in-thread");
    await_jobs(&lab, robot.pid, &[("a", 1, 0), ("b", 0, 1), ("c", 1, 0)]);
}

#[test]
fn a_job_is_late_by_its_release_and_its_segments_are_not_judged() {
    let lab =
        Lab::new("patched", &rule("all", "name = 'robot'", "priority = 70\ndeadline = '1min'"));
    let mut robot = lab.marker("robot");
    robot.obey("cuda; begin 0 track; run 1; end; begin 61000 track; run 1; end");
    let [jobs] = &await_jobs(&lab, robot.pid, &[("track", 2, 0)])[..] else { unreachable!() };
    assert!(jobs.deadline_misses == 1 && jobs.times.longest_ns > 61_000_000_000, "{jobs:?}");

    lab.reload(&rule("all", "name = 'robot'", "priority = 70\ndeadline = '5ms'"));
    robot.obey("begin 0 track; run 10; run 10; run 10; end");
    await_jobs(&lab, robot.pid, &[("track", 3, 0)]);
    assert_eq!((lab.listed(&robot).deadline_misses, lab.status().deadline_misses), (2, 2));
}

#[test]
fn every_view_shows_jobs_by_name_as_text() {
    const NAME: &str = "tr\"ack\x1b[2J";
    let lab = Lab::new("patched", "");
    let trace = start_trace(&mut lab.gpuprio("trace -o a.json"));
    let mut robot = lab.marker("robot");
    robot.obey(&format!("begin 0 {NAME}"));
    robot.obey("end");
    await_jobs(&lab, robot.pid, &[(NAME, 1, 0)]);
    let shown = r#"tr"ack\u{1b}[2J"#;
    for command in ["status", "top --once"] {
        let text = succeed(&mut lab.gpuprio(command));
        assert!(text.contains(shown) && !text.contains('\x1b'), "{text}");
    }
    let metrics = succeed(&mut lab.gpuprio("metrics"));
    for name in ["jobs_total", "job_response_seconds_count"] {
        let is_it = |line: &&str| line.starts_with(&format!("gpuprio_{name}{{"));
        let line = metrics.lines().find(is_it).expect(&metrics);
        assert!(line.ends_with(r#"job_name="tr\"ack\\u{1b}[2J"} 1"#), "{line}");
    }
    assert_eq!(slices(&finish_trace(&lab, trace, "a.json"), shown, Some(robot.pid)).len(), 1);
}

#[test]
fn names_and_open_jobs_are_limited_and_a_flood_is_counted() {
    let lab = Lab::new("patched", "");
    let mut robot = lab.marker("robot");
    for number in 0..100 {
        robot.obey(&format!("begin 0 {number:0<200}"));
    }
    let open = |process: &Process| process.jobs.iter().map(|jobs| jobs.open).sum::<u64>();
    let listed = lab.await_process(&robot, "has its limit of open jobs", |it| open(it) == 64);
    assert!(listed.jobs.len() <= 32 && listed.jobs.iter().all(|jobs| jobs.name.len() <= 48));
    robot.obey("jobs 100000");
    let is_counted = |jobs: &Jobs| jobs.name == "other" && jobs.ended == 100_000;
    lab.await_process(&robot, "has them all", |process| process.jobs.iter().any(is_counted));
}

#[test]
fn cuda_is_managed_after_a_mark_also_in_a_child() {
    let lab = Lab::new("patched", &rule("all", "name = 'robot'", "priority = 70"));
    let low = lab.background();
    for forks in [false, true] {
        let mut robot = lab.marker("robot");
        robot.obey("begin 0 load; end");
        await_jobs(&lab, robot.pid, &[("load", 1, 0)]);
        let pid = if forks { robot.ask("fork") } else { robot.pid };
        robot.obey("begin 0 load; cuda");
        await_jobs(&lab, pid, &[("load", u64::from(!forks), 1)]);
        robot.send(&format!("run {ENDLESS}"));
        lab.await_state(&low, State::Parked);
        drop(robot);
        lab.assert_free(&low);
    }
}

#[test]
fn marks_reach_the_next_daemon_with_what_is_open() {
    let mut lab = Lab::new("patched", "");
    let mut robot = lab.marker("robot");
    robot.obey("begin 0 mission");
    await_jobs(&lab, robot.pid, &[("mission", 0, 1)]);
    lab.end_daemon(Signal::SIGTERM);
    lab.start_daemon();
    await_that("it has joined again", || {
        robot.obey("jobs 1");
        lab.process(&robot).is_some_and(|it| it.jobs.first().is_some_and(|jobs| jobs.open == 1))
    });
}

#[test]
fn python_marks_jobs_and_without_the_library_marks_do_nothing() {
    let lab = Lab::new("patched", "");
    let script = "import explicit\nwith explicit.job('frame', 1 << 33): pass\nprint(0)\ninput()";
    let mut python = lab.command(test_tool("python/bin/python"));
    python.args(["-Buc", script]).env("PYTHONPATH", repository("examples"));
    assert_eq!(Program::spawn(&mut python).line(), "0");
    let mut plain = Program::spawn(lab.marker_command("plain").env_remove("LD_PRELOAD"));
    assert_eq!(plain.line(), "0");
    plain.obey("begin 0 a; end");
    assert_eq!(lab.status().processes, []);

    let before = now();
    let mut marked = Program::spawn(python.env("LD_PRELOAD", "libgpuprio.so"));
    assert_eq!(marked.line(), "0");
    let end = await_jobs(&lab, marked.pid, &[("frame", 1, 0)])[0].times.longest_ns + (1 << 33);
    assert!((before..now()).contains(&end));
}
