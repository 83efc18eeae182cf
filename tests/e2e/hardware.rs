//! The bundle for a real GPU, rehearsed on the emulator. `.ci/full hardware` builds it.

use crate::lab::*;
use gpuprio_emulator::record::Entry;
use nix::sys::signal::Signal;
use serde_json::Value;
use std::collections::BTreeMap;
use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

const WHOLE_RUN: Duration = Duration::from_secs(9 * 60);

/// The bundle, unpacked outside the checkout.
struct Rehearsal(Lab);

impl Rehearsal {
    fn new(options: &[&str]) -> Self {
        let lab = Lab::unproven(options);
        let bundle = std::env::var("GPUPRIO_TEST_BUNDLE").expect("`.ci/full hardware` sets it");
        succeed(lab.command("tar").arg("xf").arg(bundle));
        lab.room.write("kernel.log", "NVRM: Xid (PCI:0000:00:00): 13, before the run\n");
        Self(lab)
    }

    fn command(&self, stages: &str) -> Command {
        let mut command = self.0.command(test_tool("frameworks/bare/bin/python"));
        command.args(["gpuprio-hardware/run", "results", "--kernel-log", "kernel.log"]);
        if !stages.is_empty() {
            command.args(["--stages", stages]);
        }
        command
    }

    /// Returns the exit code.
    fn run(&self, stages: &str) -> i32 {
        let status = self.command(stages).status().unwrap();
        status.code().unwrap()
    }

    /// Returns when the run parks again and again.
    fn start_parking(&self) -> Program {
        let mut run = Program::spawn(&mut self.command("parking,deaths"));
        while !run.line_within(WHOLE_RUN).contains("copied descriptor") {}
        run
    }

    fn file(&self, name: &str) -> String {
        fs::read_to_string(self.0.room.path("results").join(name)).unwrap()
    }

    fn results(&self) -> Value {
        serde_json::from_str(&self.file("results.json")).unwrap()
    }

    /// Each is the start of a line of the summary, but for the spaces.
    #[track_caller]
    fn assert_summary_has(&self, lines: &[&str]) {
        let summary = self.file("summary.txt");
        let squeezed: Vec<_> =
            summary.lines().map(|it| it.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
        for line in lines {
            let is_there = squeezed.iter().any(|it| it.starts_with(line));
            assert!(is_there, "{line}\n{summary}\n{}", self.file("log.txt"));
        }
    }

    /// For each process that a call has named, how many channels the last has left disabled.
    fn disabled(&self) -> BTreeMap<i32, usize> {
        let count = |entry| match entry {
            Entry::Disabled { pid, count, .. } => Some((pid, count)),
            _ => None,
        };
        self.0.record().into_iter().filter_map(count).collect()
    }

    /// Each was enabled again, and did not just end.
    #[track_caller]
    fn assert_stopped_cleanly(&self, cause: &str) {
        self.assert_summary_has(&[&format!("The run has stopped in parking, since {cause}")]);
        self.assert_summary_has(&["not tried A killed daemon"]);
        let disabled = self.disabled();
        assert!(!disabled.is_empty() && disabled.values().all(|it| *it == 0), "{disabled:?}");
        assert!(!disabled.keys().any(|pid| fs::exists(format!("/proc/{pid}")).unwrap()));
    }

    #[track_caller]
    fn assert_parked_nothing(&self, cause: &str) {
        self.assert_summary_has(&[
            &format!("Stages that park were left out, since {cause}"),
            "yes The default stream",
            "not tried A disable from its owner",
            "not tried The self-test",
        ]);
        assert_eq!(self.disabled(), BTreeMap::new());
    }
}

#[test]
#[ignore = "`.ci/full hardware` runs it"]
fn a_whole_run_answers_all_that_the_emulator_can_and_its_results_go_home() {
    let rehearsal = Rehearsal::new(&[]);
    let start = Instant::now();
    let code = rehearsal.run("");
    rehearsal.assert_summary_has(&[
        "An emulated GPU, driver 580.95.05",
        "The run has ended.",
        "not tried The interposer changes no result the kernels compute nothing",
        "not tried Parking changes no result the kernels compute nothing",
        "not tried Every kernel is inside a segment the profiler has seen no kernel",
    ]);
    assert!(code == 0 && start.elapsed() < WHOLE_RUN);
    let summary = rehearsal.file("summary.txt");
    assert_eq!(summary.lines().filter(|line| line.starts_with("yes ")).count(), 10, "{summary}");
    assert!(
        summary.lines().count() <= 24 && summary.matches("not tried").count() == 3,
        "{summary}"
    );
    let product = &rehearsal.results()["data"]["library_calls"]["product"];
    assert_eq!(product["launches"], 1, "the trace and the worker have one clock");

    let room = &rehearsal.0.room;
    let host = fs::read_to_string("/proc/sys/kernel/hostname").unwrap();
    let private = [room.path(""), repository("")].map(|it| it.display().to_string());
    let files: Vec<_> = room.path("results").read_dir().unwrap().flatten().collect();
    assert_eq!(files.len(), 4);
    for file in files {
        let text = fs::read_to_string(file.path()).unwrap();
        assert!(text.len() < 16 << 20 && !text.contains(&gpu_uuid(0)), "{file:?}");
        assert!(!private.iter().any(|path| text.contains(path)), "{file:?}");
        assert!(!text.split(|it: char| !it.is_alphanumeric()).any(|it| it == host.trim()));
    }

    room.write("home/docs/dev/hardware.md", fs::read(repository("docs/dev/hardware.md")).unwrap());
    for _ in 0..2 {
        let mut import = Command::new(repository("tests/hardware/import"));
        succeed(import.arg(room.path("results")).arg("--into").arg(room.path("home")));
    }
    let page = fs::read_to_string(room.path("home/docs/dev/hardware.md")).unwrap();
    assert_eq!(page.matches("### Emulated GPU").count(), 1, "{page}");
    assert!(page.contains("| So does one through a copied descriptor | yes |"), "{page}");
    let data = fs::read(room.path("home/tests/hardware/gpus/emulated-gpu.json")).unwrap();
    drop(rehearsal);
    crate::nvidia::measured::assert_daemon_finds_channels(&serde_json::from_slice(&data).unwrap());
}

#[test]
#[ignore = "`.ci/full hardware` runs it"]
fn a_disable_that_is_ignored_refused_or_only_hides_the_end_gets_a_no() {
    for quirk in ["ignores-disable", "refuses-disable", "hides-end"] {
        let rehearsal = Rehearsal::new(&["--quirk", quirk]);
        assert_eq!(rehearsal.run("parking,allocations,deaths"), 1);
        rehearsal.assert_summary_has(&[
            "The run has ended.",
            "no A disable from its owner",
            "no So does one through a copied",
            "not tried A killed daemon",
        ]);
    }
}

#[test]
#[ignore = "`.ci/full hardware` runs it"]
fn a_firmware_that_obeys_only_the_owner_or_needs_a_restart_is_told_apart() {
    let rehearsal = Rehearsal::new(&["--quirk", "checks-pid"]);
    assert_eq!(rehearsal.run("parking"), 1);
    rehearsal.assert_summary_has(&["yes A disable from its owner", "no So does one through"]);
    drop(rehearsal);

    let rehearsal = Rehearsal::new(&["--quirk", "needs-restart"]);
    assert_eq!(rehearsal.run("parking"), 0);
    rehearsal
        .assert_summary_has(&["yes So does one through a copied descriptor only with a restart"]);
}

#[test]
#[ignore = "`.ci/full hardware` runs it"]
fn a_hung_call_stops_the_run_and_its_stage_is_not_tried_again() {
    let rehearsal = Rehearsal::new(&["--slow-every", "101", "--slow-call", "6s"]);
    assert_eq!(rehearsal.run("parking,deaths"), 1);
    rehearsal.assert_stopped_cleanly("a call of the driver has taken over 2 s");
    fs::remove_dir_all(rehearsal.0.room.path("results")).unwrap();
    let (code, _, errors) = finish(&mut rehearsal.command(""));
    assert!(code == 2 && errors.contains("a run has stopped in parking"), "{errors}");
}

#[test]
#[ignore = "`.ci/full hardware` runs it"]
fn an_xid_a_newcomer_or_ctrl_c_stops_the_run() {
    for cause in ["the driver has logged Xid 109", "another process uses", "it was interrupted"] {
        let rehearsal = Rehearsal::new(&[]);
        let mut run = rehearsal.start_parking();
        let mut newcomer = None;
        if cause.contains("Xid") {
            let line = "echo 'NVRM: Xid (PCI:0000:00:00): 109, pid=7' >>kernel.log";
            succeed(rehearsal.0.command("sh").args(["-c", line]));
        } else if cause.contains("another") {
            newcomer = Some(rehearsal.0.plain_puppet());
        } else {
            run.signal(Signal::SIGINT);
        }
        while !run.line_within(WHOLE_RUN).starts_with("Inference") {}
        assert_eq!(run.wait().code(), Some(1));
        rehearsal.assert_stopped_cleanly(cause);
        assert!(newcomer.is_none_or(|it| !rehearsal.disabled().contains_key(&it.pid)));
    }
}

#[test]
#[ignore = "`.ci/full hardware` runs it"]
fn nothing_is_parked_beside_another_user_in_a_sandbox_or_without_a_namespace() {
    let stages = "rules,parking,selftest";
    let rehearsal = Rehearsal::new(&[]);
    let other = rehearsal.0.plain_puppet();
    assert_eq!(rehearsal.run(stages), 0);
    rehearsal.assert_parked_nothing("another process uses the GPU");
    drop((other, rehearsal));

    let rehearsal = Rehearsal::new(&["--quirk", "sandbox"]);
    assert_eq!(rehearsal.run(stages), 0);
    rehearsal.assert_parked_nothing("this is a sandbox");
    drop(rehearsal);

    let rehearsal = Rehearsal::new(&[]);
    succeed(&mut without_capabilities(&rehearsal.command(stages), "-sys_admin"));
    rehearsal.assert_parked_nothing("there is no pid namespace");
}

#[test]
fn the_bundle_judges_what_only_a_real_gpu_can_show_it() {
    let _room = Room::new();
    succeed(Command::new("python3").arg("-B").arg(repository("tests/hardware/checks.py")));
}
