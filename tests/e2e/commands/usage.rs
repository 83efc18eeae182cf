//! The command line, as a user meets it.

use crate::lab::*;
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use serde_json::Value;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::Command;

fn gpuprio(line: &str) -> Command {
    let mut command = Command::new(binary("gpuprio"));
    command.args(line.split(' ')).env("GPUPRIO_SOCKET", "/nonexistent/gpuprio.sock");
    command
}

fn json(command: &mut Command) -> Value {
    serde_json::from_str(&succeed(command)).unwrap()
}

#[test]
fn bad_input_is_named_and_exits_with_2() {
    let _room = Room::new();
    for (line, cause) in [
        ("staus", "status"),
        ("run --priority 100 -- true", "from 0 (best effort) to 99"),
        ("run -- no-such-program", "cannot run \"no-such-program\""),
        ("emulate -- no-such-program", "cannot run \"no-such-program\""),
        ("emulate --driver amd -- true", "patched, stock, open, generic"),
        ("emulate --slice 5 -- true", "has no unit"),
        ("emulate --config /no/file.toml -- true", "/no"),
        ("emulate --record /no/file -- true", "/no/file"),
        ("demo --seconds 0", "from 1 to"),
        ("demo --tasks /no/tasks.toml", "/no/tasks.toml"),
        ("verify /no/tasks.toml", "/no/tasks.toml"),
        ("demo --svg /no/file.svg", "/no/file.svg"),
        ("check /no/file.toml", "/no/file.toml: No such file"),
        ("check /dev/zero", "limit of 4 MiB"),
        ("set 1 high", "from 0 (best effort) to 99"),
    ] {
        let (code, output, errors) = finish(&mut gpuprio(line));
        assert!(
            code == 2 && output.is_empty() && errors.contains(cause),
            "{line}: {code} {errors}"
        );
    }
    assert!(
        matches!(finish(&mut gpuprio("status")), (1, _, errors) if errors.contains("no daemon at"))
    );
}

#[test]
fn emulate_ends_as_its_command_did() {
    let _room = Room::new();
    let run = |script| gpuprio("emulate -- sh -c").arg(script).output().unwrap();
    let output = run("echo out; exit 7");
    assert_eq!((output.status.code(), output.stdout), (Some(7), b"out\n".into()));
    assert_eq!(run("kill -USR1 $$").status.signal(), Some(libc::SIGUSR1));
    let status =
        json(&mut gpuprio("emulate -- gpuprio emulate --driver stock -- gpuprio status --json"));
    assert_eq!(
        (&status["backend"], &status["processes"]),
        (&"nvgpu-stock".into(), &Value::Array(vec![]))
    );
}

#[test]
fn status_has_the_fixed_fields() {
    let lab = Lab::new("patched", "[[rule]]\nname = 'r'\nmatch = { user = 0 }");
    let mut client = lab.puppet(70);
    client.obey("begin");
    let process = &json(&mut lab.gpuprio("status --json"))["processes"][0];
    let expected = serde_json::json!({"pid": client.pid, "name": "puppet", "priority": 70, "rule": "r", "state": "running", "segments": 1});
    expected.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&process[key], value));
}

#[test]
fn run_brings_its_own_interposer_and_keeps_the_users() {
    let room = Room::new();
    let mut command = Command::new(room.adopt(binary("gpuprio"), "gpuprio"));
    command.args(["run", "--", "cat", "/proc/self/maps"]).env("LD_PRELOAD", "libm.so.6");
    let maps =
        succeed(command.env("XDG_CACHE_HOME", room.path("cache")).env_remove("LD_LIBRARY_PATH"));
    assert!(maps.contains("/libgpuprio.so") && maps.contains("/libm"), "{maps}");
}

#[test]
fn the_demo_shows_the_difference_in_every_variant() {
    let room = Room::new();
    for variant in ["ioctl-suspend", "ioctl-busy", "kthread-busy"] {
        let report = json(
            gpuprio("demo --seconds 3 --json --variant")
                .arg(variant)
                .arg("--svg")
                .arg(room.path("a.svg")),
        );
        let top = &report["tasks"][0];
        let tasks = report["tasks"].as_array().unwrap();
        assert_eq!(
            (&report["emulated"], &top["name"], tasks.len()),
            (&true.into(), &"histogram".into(), 7)
        );
        assert!(
            top["managed"]["median_us"].as_u64() < top["unmanaged"]["median_us"].as_u64(),
            "{variant}: {top}"
        );
        assert!(std::fs::read_to_string(room.path("a.svg")).unwrap().matches("<rect").count() > 50);
    }
    assert_eq!(
        json(&mut gpuprio(
            "emulate --driver generic -- gpuprio demo --hardware --seconds 1 --json"
        ))["backend"],
        "gate"
    );
}

#[test]
fn the_demo_needs_no_root_and_says_what_it_does_without() {
    let room = Room::new();
    let mut command = Command::new(room.adopt(binary("gpuprio"), "gpuprio"));
    let mut command = as_nobody(command.args(["demo", "--seconds", "2"]), "");
    command = without_fuse(&command);
    let (code, output, errors) = finish(&mut command);
    assert!(
        code == 0 && output.contains("emulated GPU") && output.contains("simpleTexture3D"),
        "{errors}"
    );
    assert!(
        output.contains("SCHED_FIFO is not allowed") && errors.contains("FUSE is not allowed"),
        "{errors}"
    );
}

#[test]
fn an_interrupted_or_killed_demo_leaves_nothing_behind() {
    let room = Room::new();
    std::fs::create_dir(room.path("tmp")).unwrap();
    let mark = room.path("tmp").into_os_string();
    let members = || {
        let all = procfs::process::all_processes().unwrap().flatten();
        all.filter(|p| {
            p.environ().is_ok_and(|variables| variables.values().any(|value| *value == mark))
        })
        .count()
    };
    let endings: [fn(&Program) -> nix::Result<()>; 4] = [
        |demo| killpg(Pid::from_raw(demo.pid), Signal::SIGINT),
        |demo| kill(Pid::from_raw(demo.pid), Signal::SIGKILL),
        |demo| killpg(Pid::from_raw(demo.pid), Signal::SIGKILL),
        |demo| kill(Pid::from_raw(demo.children()[0]), Signal::SIGKILL),
    ];
    for end in endings {
        // A script's background job ignores SIGINT, and hands that on.
        let mut env = Command::new("env");
        env.arg("--default-signal=INT");
        let mut command = behind(env, &gpuprio("demo --seconds 2"));
        let mut demo = Program::spawn(command.env("TMPDIR", &mark).process_group(0));
        // The front, the GPU, the demo, the daemon, its guardian and seven tasks.
        eventually("the second run is under way", || (members() == 12).then_some(()));
        end(&demo).unwrap();
        assert!(!demo.wait().success());
        eventually("all are gone", || (members() == 0).then_some(()));
        assert_eq!(std::fs::read_dir(&mark).unwrap().count(), 0);
    }
}

#[test]
fn doctor_names_each_problem_and_its_cure() {
    let lab = Lab::bare("stock", &["--preemption", "wfi"]);
    let (code, output, _) = finish(&mut lab.gpuprio("doctor"));
    assert!(
        code == 1 && output.contains("no daemon at") && output.contains("lacks gpuprio's patch"),
        "{output}"
    );
    let lab = lab.serving("[[rule]]\nmatch = { user = 'nobody' }\npriority = 50");
    let mut client = lab.enrol(&mut as_nobody(&lab.puppet_command(Some(50)), ""), true);
    client.obey("run 0 1");
    let report = json(&mut lab.gpuprio("doctor --json"));
    for (name, finding) in [("preemption", "WFI mode"), ("watcher", "not real-time")] {
        let check = report["checks"]
            .as_array()
            .unwrap()
            .iter()
            .find(|check| check["name"] == name)
            .unwrap();
        assert!(
            check["level"] == "warning"
                && check["advice"].is_string()
                && check["finding"].as_str().unwrap().contains(finding)
        );
    }
}
