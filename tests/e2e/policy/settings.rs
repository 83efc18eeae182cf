//! The policy's files and its `[daemon]` table, as `docs/policies.md` describes them.

use crate::lab::*;
use gpuprio_api::status::State::Parked;
use std::process::Command;

const MILLISECOND: u64 = 1_000_000;

#[test]
fn the_defaults_are_those_of_the_manual() {
    let status = Lab::new("patched", "").status();
    assert_eq!(status.mode, "auto");
    assert_eq!(status.cpu, 0);
    assert_eq!(status.linger_ns, 200_000);
    assert_eq!(status.poll_interval_ns, MILLISECOND);
    assert_eq!(status.rt_runtime_ns, 950 * MILLISECOND);
    assert_eq!(status.rt_period_ns, 1000 * MILLISECOND);
}

#[test]
fn without_an_option_the_policy_comes_from_etc() {
    let mut lab = Lab::bare("patched", &[]);
    lab.room.write("upper/gpuprio/gpuprio.toml", "[daemon]\nlinger = '7ms'");
    lab.room.write("upper/gpuprio/rules.d/00.toml", rule("all", "user = 0", "priority = 7"));
    let script = "mount -t overlay -o lowerdir=upper:/etc none /etc && exec gpupriod";
    lab.start_daemon_with(lab.command("unshare").args(["--mount", "sh", "-c", script]));
    assert_eq!(lab.status().linger_ns, 7 * MILLISECOND);
    assert_eq!(lab.listed(&lab.plain_puppet()).priority, 7);
}

#[test]
fn backend_and_cpu_change_only_when_the_daemon_restarts() {
    let mut lab = Lab::new("patched", "");
    lab.room.write("policy.toml", "[daemon]\nbackend = 'gate'\ncpu = 1\nlinger = '7ms'");
    succeed(&mut lab.gpuprio("reload"));
    lab.daemon().await_error("change only when the daemon restarts");
    let status = lab.status();
    assert_eq!(status.backend.to_string(), "nvgpu");
    assert_eq!(status.cpu, 0);
    assert_eq!(status.linger_ns, 7 * MILLISECOND);
    lab.start_daemon();
    let status = lab.status();
    assert_eq!(status.backend.to_string(), "gate");
    assert_eq!(status.cpu, 1);
}

#[test]
fn equal_rt_runtime_and_rt_period_lift_the_limit() {
    let lab = Lab::new("patched", NO_LIMIT);
    let low = lab.hog();
    let mut high = lab.puppet(70);
    high.obey("begin");
    lab.await_state(&low, Parked);
    high.obey("run 0 1100");
    let kernel = lab.kernel(&high, 0);
    assert_eq!(lab.gpu_time(&low, kernel.start, kernel.end), 0);
}

#[test]
fn a_polled_process_is_looked_at_once_in_each_poll_interval() {
    let policy = "[daemon]\npoll_interval = '200ms'\n".to_owned()
        + &rule("polled", "arg = 'polled'", "priority = 50");
    let lab = Lab::new("patched", &policy);
    let mut polled = lab.enrol(lab.puppet_command(None).arg("polled"), false);
    let start = now();
    for _ in 0..20 {
        polled.obey("burn 0 10");
        pause(50);
    }
    // To see a segment begin and end takes two looks.
    let segments = lab.listed(&polled).segments;
    assert!(segments <= 2 + (now() - start) / (400 * MILLISECOND), "{segments}");
}

#[test]
fn each_limit_admits_its_value_and_refuses_the_next() {
    let room = Room::new();
    let check = |text: &str| {
        finish(Command::new(binary("gpuprio")).arg("check").arg(room.write("policy.toml", text))).0
    };
    let setting = |line: &str| format!("[daemon]\n{line}");
    let key = |line: &str| rule("r", "user = 0", line);
    let arguments = |count| rule("r", &format!("arg = {:?}", vec!["a"; count]), "");
    let string = |length| rule("r", &format!("arg = '{}'", "a".repeat(length)), "");
    for (last, next) in [
        (setting("linger = '1s'"), setting("linger = '1001ms'")),
        (setting("poll_interval = '50us'"), setting("poll_interval = '49us'")),
        (setting("poll_interval = '1s'"), setting("poll_interval = '1001ms'")),
        (key("priority = 0"), key("priority = -1")),
        (key("priority = 99"), key("priority = 100")),
        (key("cpu_priority = 1"), key("cpu_priority = 0")),
        (key("cpu_priority = 97"), key("cpu_priority = 98")),
        (arguments(8), arguments(9)),
        (string(4096), string(4097)),
    ] {
        assert_eq!(check(&last), 0, "{last}");
        assert_eq!(check(&next), 2, "{next}");
    }
    for number in 0..2000 {
        room.write(&format!("rules.d/{number}.toml"), "");
    }
    assert_eq!(check(""), 0);
    room.write("rules.d/2000.toml", "");
    assert_eq!(check(""), 2);
}
