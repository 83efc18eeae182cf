//! Each `gpuprio` command of the manual, on the emulator. One that is meant to go on for long
//! is ended once it has taken its arguments and opened its files.

use super::blocks_in;
use crate::lab::*;
use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

const SECONDS_FOR_LONG_ONES: &str = "0.4";
const WAS_ENDED: i32 = 124;
/// These may find fault with the machine that the tests run on.
const MAY_SAY_NO: [&str; 2] = ["doctor", "verify"];

/// Without what only a real machine needs. `None` if the line is not ours to run.
fn runnable(line: &str) -> Option<String> {
    let line = line.split(" #").next()?.trim().trim_end_matches(" &").trim_start_matches("sudo ");
    let line = line.replace("cargo run --release -- ", "gpuprio ");
    let line = line.replace("/etc/gpuprio/", "").replace("/var/lib/prometheus/node-exporter/", "");
    let line = line.replace(":9445", ":0").replace("-- bash", "-- true");
    // `.ci/full frameworks` runs the examples, which need PyTorch.
    (line.starts_with("gpuprio ") && !line.contains(" examples/")).then_some(line)
}

/// The lines of a script, of which one goes on for as long as a quotation does.
fn lines_of(script: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for line in script.lines() {
        let code = line.split(" #").next().unwrap();
        match lines.last_mut().filter(|last| last.matches('\'').count() % 2 == 1) {
            Some(unfinished) => *unfinished += &format!("\n{code}"),
            None => lines.push(code.into()),
        }
    }
    lines
}

/// Each with the page that has it, and with the output that is shown for it.
fn commands() -> BTreeMap<String, (String, String)> {
    let mut commands = BTreeMap::new();
    for block in blocks_in("sh") {
        let lines = lines_of(&block.text).into_iter().filter_map(|line| runnable(&line));
        commands.extend(lines.map(|line| (line, (block.page.clone(), String::new()))));
    }
    for block in blocks_in("console") {
        for exchange in format!("\n{}", block.text).split("\n$ ").skip(1) {
            let (line, shown) = exchange.split_once('\n').unwrap_or((exchange, ""));
            commands.extend(runnable(line).map(|line| (line, (block.page.clone(), shown.into()))));
        }
    }
    commands
}

#[test]
fn each_runs_and_those_on_shipped_files_print_what_is_shown() {
    let lab = Lab::new("patched", "");
    succeed(lab.command("cp").arg("-r").arg(repository("configs")).arg("."));
    symlink(repository("tests"), lab.room.path("tests")).unwrap();
    lab.room.write("model.py", "");
    for program in ["app", "inference", "perception"] {
        symlink("/bin/true", lab.room.path(program)).unwrap();
    }
    let mut node = lab.puppet_command(Some(0));
    let _detector = lab.enrol(node.args(["linked", "--ros-args", "-r", "__node:=detector"]), true);

    let commands = commands();
    assert!(commands.len() > 30);
    for (line, (page, shown)) in commands {
        fs::copy(repository("configs/gpuprio.toml"), lab.room.path("gpuprio.toml")).unwrap();
        fs::copy(repository("configs/tasksets/robot.toml"), lab.room.path("tasks.toml")).unwrap();
        let is_exact = line.contains("configs/") && !shown.is_empty();
        let mut command = lab.command("timeout");
        command.args([if is_exact { "20" } else { SECONDS_FOR_LONG_ONES }, "sh", "-c"]);
        if is_exact {
            command.env("GPUPRIO_SOCKET", "no-daemon");
        }
        let (code, output, errors) = finish(command.arg(format!("exec {line}")));
        let may_say_no = MAY_SAY_NO.contains(&line.split(' ').nth(1).unwrap());
        let is_fine = [0, WAS_ENDED].contains(&code) || (code == 1 && may_say_no);
        assert!(is_fine, "{page}: `{line}` gave {code}\n{output}{errors}");
        assert!(!is_exact || output.trim_end() == shown.trim_end(), "{page}: `{line}`\n{output}");
    }
}

#[test]
fn the_reference_has_every_command() {
    let help = succeed(Command::new(binary("gpuprio")).arg("--help"));
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names: Vec<_> = listed.map_while(|line| line.split_whitespace().next()).collect();
    let reference = fs::read_to_string(repository("docs/commands.md")).unwrap();
    assert!(names.len() > 15);
    for name in names.into_iter().filter(|name| *name != "help") {
        assert!(reference.contains(&format!("`gpuprio {name}")), "{name}");
    }
}
