//! What `analyze` writes and says beside a running daemon.

use crate::lab::*;
use serde_json::Value;

const SET: &str = r#"
linger = "450us"

[[task]]
name = "detector"
period = "100ms"
cpu = 1
priority = 70
gpu_priority = 60
match = { name = "detector", user = 0 }
segments = [{ gpu = "10ms" }]
"#;

fn warnings(lab: &Lab, options: &str) -> String {
    lab.room.write("tasks.toml", SET);
    let output = succeed(&mut lab.gpuprio(&format!("analyze tasks.toml --json{options}")));
    serde_json::from_str::<Value>(&output).unwrap()["warnings"].to_string()
}

#[test]
fn the_policy_gives_the_task_its_place_and_keeps_all_that_the_users_rules_said() {
    let policy = rule("camera", "name = 'camera', user = 0", "exempt = true")
        + &rule("mine", "name = 'detector', user = 0", "priority = 20\ndeadline = '30ms'");
    let lab = Lab::new("patched", &policy);
    let camera = lab.enrol(&mut lab.puppet_named("camera", true), true);
    let detector =
        lab.enrol(lab.puppet_named("detector", true).env("GPUPRIO_PRIORITY", "90"), true);
    let stranger = lab.puppet(95);

    // A new file gets the rules that are in force.
    warnings(&lab, " --emit-rules new.toml");
    lab.reload(&std::fs::read_to_string(lab.room.path("new.toml")).unwrap());
    let listed = lab.await_process(&detector, "has its priority", |it| it.priority == 60);
    assert_eq!(listed.deadline_ns, Some(30_000_000));
    assert!(lab.listed(&camera).exempt);
    assert_eq!(lab.listed(&stranger).priority, 0);
    let thread = gpuprio_linux::ThreadId(detector.pid);
    await_that("it is placed", || {
        gpuprio_linux::Scheduling::of(thread).unwrap().priority().get() == 70
            && gpuprio_linux::Cores::of(thread).unwrap().iter().eq([1])
    });
    assert_eq!(lab.status().unmatched_rules, [""; 0]);
    assert!(succeed(&mut lab.gpuprio("explain detector")).contains("what the winner leaves out"));
}

#[test]
fn a_daemon_that_differs_from_the_task_set_is_named() {
    assert_eq!(warnings(&Lab::new("patched", ""), ""), "[]");
    assert!(warnings(&Lab::new("generic", ""), "").contains("backend is gate"));
    assert!(warnings(&Lab::new("stock", ""), "").contains("backend is nvgpu-stock"));
    assert!(
        warnings(&Lab::new("patched", "[daemon]\nlinger = '5ms'"), "").contains("`linger` is 5ms")
    );
}

#[test]
fn a_coarser_preemption_mode_is_named() {
    let lab = Lab::bare("patched", &["--preemption", "wfi"]).serving("");
    let _user = lab.plain_puppet();
    assert!(warnings(&lab, "").contains("preemption mode is wfi"));
}

#[test]
fn a_process_outside_the_set_that_can_delay_it_is_named() {
    let lab = Lab::new("patched", &rule("camera", "name = 'camera', user = 0", "exempt = true"));
    let _camera = lab.enrol(&mut lab.puppet_named("camera", false), false);
    let _stranger = lab.puppet(80);
    let said = warnings(&lab, "");
    assert!(said.contains("is exempt") && said.contains("has GPU priority 80"), "{said}");
}

#[test]
fn where_the_tasks_leave_no_core_spare_the_bounds_pay_for_the_daemon() {
    let lab = Lab::new("patched", "");
    let task = |core: &usize| {
        format!(
            "[[task]]\nname = 't{core}'\nperiod = '1s'\ncpu = {core}\npriority = {}\n",
            core + 1
        ) + "segments = [{ gpu = '1ms' }]\n"
    };
    let cores = lab.status().cores;
    lab.room.write("tasks.toml", cores.iter().skip(1).map(task).collect::<String>());
    let analyze = |socket: &std::path::Path| {
        let mut command = lab.gpuprio("analyze tasks.toml --json");
        serde_json::from_str::<Value>(&succeed(command.env("GPUPRIO_SOCKET", socket))).unwrap()
    };
    let here = analyze(lab.variable("GPUPRIO_SOCKET"));
    let elsewhere = analyze(&lab.room.path("no-daemon"));
    assert_eq!([&here["spare_core"], &elsewhere["spare_core"]], [false, true]);
    assert!(here["tasks"][0]["bound_us"].as_u64() > elsewhere["tasks"][0]["bound_us"].as_u64());
}
