//! `gpuprio doctor --report`: what the file has, and what it must not have.

use crate::lab::*;
use serde_json::Value;
use std::process::Command;

/// Every planted detail has this in it.
const SECRET: &str = "s3cret";

/// Returns what `doctor` printed, and the file. The host is named after the secret.
fn doctor(lab: &Lab, command: &mut Command) -> (String, Value) {
    let file = lab.room.path("s3cret-report.json");
    command.arg("--report").arg(&file);
    command.envs(["HOME", "USER", "LOGNAME", "TOKEN"].map(|name| (name, "/home/s3cret")));
    let mut unshare = Command::new("unshare");
    unshare.args(["--uts", "sh", "-c", "hostname s3cret-host && exec \"$@\"", "-"]);
    let (code, output, errors) = finish(&mut behind(unshare, command));
    let text = std::fs::read_to_string(&file).expect(&errors);
    for personal in [SECRET, "/tmp", "/home"] {
        assert!(!text.contains(personal), "{personal}: {text}");
    }
    let report: Value = serde_json::from_str(&text).unwrap();
    assert_eq!(code, i32::from(report["healthy"] == false));
    (output, report)
}

fn finding<'a>(report: &'a Value, name: &str) -> &'a str {
    let checks = report["checks"].as_array().unwrap();
    checks.iter().find(|check| check["name"] == name).unwrap()["finding"].as_str().unwrap()
}

#[test]
fn it_describes_the_system_without_naming_programs_or_rules() {
    let settings = "[daemon]\nlinger = '300us'\n";
    let kept = rule("s3cret kept", "name = 's3cret-arm'", "priority = 60");
    let lost = rule("s3cret \"lost\" s3cret", "name = 's3cret-eye'", "priority = 70");
    let lab = Lab::new("stock", &format!("{settings}{kept}{lost}"));
    let _arm = lab.enrol(lab.puppet_named("s3cret-arm", true).env("KEY", SECRET), true);
    let eye = lab.enrol(&mut lab.puppet_named("s3cret-eye", true), true);
    lab.reload(&format!("{settings}{kept}"));
    lab.await_loss("rule", Some(eye.pid));
    // Only the loss remembers its name now.
    drop(eye);
    lab.await_status("has one process", |status| status.processes.len() == 1);

    let (output, report) = doctor(&lab, &mut lab.gpuprio("doctor"));
    for planted in ["s3cret-arm", "s3cret-eye", "lost\\\" s3cret"] {
        assert!(output.contains(planted), "{planted}: {output}");
    }
    assert_eq!(report["gpuprio"], env!("CARGO_PKG_VERSION"));
    assert_eq!(report["backend"], "nvgpu-stock");
    assert!(report["passed_over"][0].as_str().unwrap().contains("lacks gpuprio's patch"));
    assert_eq!(report["status"]["linger_ns"], 300_000);
    let process = &report["status"]["processes"][0];
    let alias = process["name"].as_str().unwrap();
    assert!(alias.starts_with("program-"));
    assert_eq!(process["rule"], "rule-1");
    assert_eq!(process["priority"], 60);
    assert!(finding(&report, "preemption").contains(&format!("({alias}): CILP")));
    let loss = finding(&report, "protection");
    assert!(loss.contains("): it lost rule") && !loss.contains(alias), "{loss}");

    let system = &report["system"];
    assert_eq!(system["cuda"], "13.0");
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    assert_eq!(system["kernel"].as_str().unwrap()[..4], release[..4]);
}

#[test]
fn without_a_daemon_it_gives_the_causes_but_not_their_paths() {
    let lab = Lab::bare("generic", &[]);
    let mut command = lab.gpuprio("doctor");
    command.env("GPUPRIO_SOCKET", lab.room.path("my \"s3cret\" s3cret/socket"));
    command.env("GPUPRIO_DEVICE_DIR", lab.room.path("my s3cret"));
    let (output, report) = doctor(&lab, &mut command);
    assert!(output.contains("s3cret/socket"), "{output}");
    assert_eq!(report["status"], Value::Null);
    assert!(finding(&report, "daemon").starts_with("no daemon at \"<withheld>\"; start one"));
    assert!(report["passed_over"][0].as_str().unwrap().contains("<withheld>"), "{report:#}");
}

#[test]
fn it_names_the_layout_of_the_control_groups() {
    let lab = Lab::bare("generic", &[]);
    let empty = "mount -t tmpfs none /sys/fs/cgroup";
    let unified = "/sys/fs/cgroup/unified";
    for (layout, mounts) in [
        ("none", empty.into()),
        ("v2", format!("{empty} && mount -t cgroup2 none /sys/fs/cgroup")),
        ("hybrid", format!("{empty} && mkdir {unified} && mount -t cgroup2 none {unified}")),
    ] {
        let mut unshare = Command::new("unshare");
        unshare.args(["--mount", "sh", "-c", &format!("{mounts} && exec \"$@\""), "-"]);
        let (_, output, errors) = finish(&mut behind(unshare, &lab.gpuprio("doctor --report -")));
        let report: Value = serde_json::from_str(&output).expect(&errors);
        assert_eq!(report["system"]["cgroups"], layout);
    }
}

#[test]
fn a_bad_path_is_named_before_any_check() {
    let lab = Lab::bare("generic", &[]);
    lab.room.write("folder/file", "");
    for (path, cause) in [
        ("missing/report.json", "its folder does not exist"),
        ("folder", "it is a folder"),
        ("folder/file/report.json", "not a directory"),
    ] {
        let (code, output, errors) = finish(lab.gpuprio("doctor --report").arg(path));
        assert_eq!(code, 2, "{errors}");
        assert_eq!(output, "");
        assert!(errors.contains(path) && errors.contains(cause), "{errors}");
    }
}
