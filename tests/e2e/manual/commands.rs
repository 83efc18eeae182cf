//! Each `gpuprio` command of the manual runs to its end on the emulator. One that is meant to
//! take long is given less to do.

use super::blocks_in;
use crate::lab::*;
use nix::sys::signal::Signal;
use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

/// A command, and the option and value that make it short.
const SHORTENINGS: [(&str, &str, &str); 10] = [
    ("demo", "--seconds", "1"),
    ("trace", "--seconds", "1"),
    ("profile", "--seconds", "1"),
    ("verify", "--seconds", "1"),
    ("selftest", "--only", "queries"),
    ("simulate", "--search", "10"),
    ("experiment hunt", "--schedules", "100"),
    ("experiment terms", "--schedules", "1"),
    ("experiment launches", "--sets", "1"),
    ("experiment", "--sets", "1"),
];
/// These may report a fault of the machine that the tests run on, or of so short a run.
const MAY_SAY_NO: [&str; 3] = ["gpuprio doctor", "gpuprio verify", "gpuprio experiment terms"];

/// One command without the program's name.
fn shortened_command(command: &str) -> String {
    let found = SHORTENINGS.iter().find(|(name, ..)| command.starts_with(name));
    let Some((name, option, value)) = found else { return command.into() };
    let Some((before, after)) = command.split_once(&format!("{option} ")) else {
        // Only a search is long.
        if *name == "simulate" {
            return command.into();
        }
        return command.replacen(name, &format!("{name} {option} {value}"), 1);
    };
    // The names of trials are the manual's to get right.
    if *name == "selftest" {
        return command.into();
    }
    let rest = after.trim_start_matches(|letter: char| letter.is_ascii_digit() || letter == '.');
    format!("{before}{option} {value}{rest}")
}

/// A line may have a script of several commands. Those in its background end with it.
fn shortened(line: &str) -> String {
    let mut commands = Vec::new();
    for command in line.split("gpuprio ") {
        if command.contains(" &\n") {
            commands.push(command.to_owned());
        } else {
            commands.push(shortened_command(command));
        }
    }
    commands.join("gpuprio ").replace("sh -c", "sh -ec")
}

/// A server ends only when it is told to.
fn assert_serves(lab: &Lab, line: &str) {
    let mut server = Program::spawn(lab.command("sh").args(["-c", &format!("exec {line}")]));
    server.await_error("/metrics");
    server.signal(Signal::SIGTERM);
    assert!(server.wait().success(), "`{line}`: {}", server.errors());
}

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
        if line.contains("--listen") {
            assert_serves(&lab, &line);
            continue;
        }
        let _work_to_watch =
            if line.starts_with("gpuprio profile") { Some(lab.robot("jitter")) } else { None };
        let is_exact = line.contains("configs/") && !shown.is_empty();
        let mut command = lab.command("timeout");
        command.args([&PATIENCE.as_secs().to_string(), "sh", "-c"]);
        if is_exact {
            command.env("GPUPRIO_SOCKET", "no-daemon").arg(format!("exec {line}"));
        } else {
            command.arg(format!("exec {}", shortened(&line)));
        }
        let (code, output, errors) = finish(&mut command);
        // A command that only fails has the same code, but no report.
        let says_no = code == 1 && !output.is_empty();
        let is_fine = code == 0 || (says_no && MAY_SAY_NO.iter().any(|name| line.contains(name)));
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
