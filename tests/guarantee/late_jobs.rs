//! `gpuprio verify` on a robot with a pool of threads: quiet while it is unchanged, and not if one
//! job is late. `QUIET_SECONDS` says for how long it must be quiet.

use crate::alone;
use crate::lab::*;
use nix::sys::signal::Signal;
use serde_json::Value;

const SET: &str = r#"
epsilon = "3ms"
linger = "1ms"

[[task]]
name = "detector"
thread = "worker"
period = "100ms"
jitter = "5ms"
deadline = "60ms"
cpu = 1
priority = 70
wait = "sleep"
match = { name = "executor", user = 0 }
segments = [{ cpu = "2.5ms" }, { gpu = "6ms", misc = "500us" }, { cpu = "2.5ms" }]
"#;

fn start(lab: &Lab, argument: &str) -> Program {
    lab.room.write("stated.toml", SET);
    let program = compile(lab, "executor", "executor", &["-lcuda"]);
    let robot = lab.enrol(lab.client(&program, Some("libgpuprio.so")).arg(argument), true);
    lab.await_process(&robot, "has had jobs", |it| it.priority == 70 && it.segments > 2);
    robot
}

#[test]
fn an_unchanged_robot_is_quiet_and_has_its_table() {
    let _alone = alone();
    for (argument, seconds) in [("plain", setting("QUIET_SECONDS", 3)), ("marks", 2)] {
        let lab = Lab::new("patched", "");
        let _robot = start(&lab, argument);
        let mut verify = lab.gpuprio(&format!("verify stated.toml --json --seconds {seconds}"));
        let output = verify.output().unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        println!("{report}");
        assert!(output.status.success());
        let task = &report["tasks"][0];
        let figure = |name: &str| task[name].as_u64().unwrap();
        assert!(figure("jobs").abs_diff(10 * seconds) <= 2 + seconds / 10);
        assert!((9000..figure("bound_us")).contains(&figure("median_us")));
        assert_eq!(task["marked"], argument == "marks");
    }
}

#[test]
fn each_way_to_make_one_job_late_is_named() {
    let _alone = alone();
    for (argument, way, assumption) in [
        ("plain", "compute", "deadline"),
        ("plain", "kernel", "deadline"),
        ("plain", "kernels", "deadline"),
        ("plain", "sleep-before", "deadline"),
        ("plain", "sleep-after", "deadline"),
        ("plain", "lock", "deadline"),
        ("plain", "dispatch", "deadline"),
        ("plain", "rival", "unlisted holder"),
        ("plain", "another GPU user", "deadline"),
        ("plain", "late-frame", "arrivals"),
        ("plain", "stop", "running"),
        ("marks", "late-frame", "deadline"),
    ] {
        let lab = Lab::new("patched", "");
        let mut robot = start(&lab, argument);
        let mut verify = Program::spawn(&mut lab.gpuprio("verify stated.toml --keep-going --json"));
        pause(500);
        match way {
            "another GPU user" => lab.puppet(80).obey("run 0 240"),
            _ => robot.obey(way),
        }
        println!("{way}");
        verify.await_error(&format!("task \"detector\": {assumption}"));
        verify.signal(Signal::SIGINT);
        assert_eq!(verify.wait().code(), Some(1));
    }
}
