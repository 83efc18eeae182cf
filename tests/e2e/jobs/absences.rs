//! `expect`.

use crate::lab::*;
use gpuprio_api::incident::{Incident, IncidentKind};

fn is_absence(incident: &Incident) -> bool {
    incident.kind == IncidentKind::Absent
}

#[test]
fn a_job_that_stays_away_is_one_incident_until_it_comes() {
    for job in ["jobs 1", "run 1"] {
        let lab = Lab::new("patched", &rule("eyes", "name = 'robot'", "expect = '10Hz'"));
        let mut robot = lab.marker("robot");
        robot.obey("cuda");
        lab.await_process(&robot, "has its rule", |process| process.rule.is_some());
        let start = now();
        robot.obey(job);
        let open = lab.await_incident("it is absent", is_absence);
        assert!(now() - start > 200_000_000 && open.unfinished);
        assert_eq!((&*open.name, open.pid), ("robot", Some(robot.pid)));
        pause(300);
        robot.obey(job);
        let ended = lab.await_incident("it has come", |it| is_absence(it) && !it.unfinished);
        assert!(ended.id == open.id && ended.absent_us > Some(500_000), "{ended:?}");
        lab.daemon().await_error("job absent: process");
        assert!(lab.status().absences >= 1);
    }
}

#[test]
fn a_dead_process_is_absent_until_its_successor_has_a_job() {
    let lab = Lab::new("patched", &rule("eyes", "name = 'robot'", "expect = '2Hz'"));
    let mut robot = lab.marker("robot");
    robot.obey("jobs 1");
    lab.await_process(&robot, "has had a job", |process| !process.jobs.is_empty());
    drop(robot);
    lab.daemon().await_error("one is due every 500.0 ms; the process has ended");
    let open = lab.await_incident("it is absent", is_absence);
    lab.marker("robot").obey("jobs 1; cuda; run 200");
    lab.await_incident("its successor has come", |it| it.id == open.id && !it.unfinished);
}

#[test]
fn jobs_that_come_in_time_and_a_rule_that_is_gone_are_no_incident() {
    let lab = Lab::new("patched", &rule("eyes", "name = 'robot'", "expect = '2Hz'"));
    let mut robot = lab.marker("robot");
    for _ in 0..12 {
        robot.obey("jobs 1");
        pause(100);
    }
    lab.reload(&rule("eyes", "name = 'robot'", ""));
    pause(1200);
    assert_eq!((lab.incidents(), lab.status().absences), (Vec::new(), 0));
}
