//! Rules find nodes, scripts and children as people mean them, and commands take names.

use crate::lab::*;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::process::Command;

/// Ends a program together with all that it has started.
struct Family(Program);

impl Drop for Family {
    fn drop(&mut self) {
        let leader = nix::unistd::Pid::from_raw(self.0.pid);
        nix::sys::signal::killpg(leader, nix::sys::signal::Signal::SIGKILL).unwrap();
    }
}

/// The rule of the process whose pid `command` prints.
#[track_caller]
fn rule_of_worker(lab: &Lab, command: &mut Command) -> Option<String> {
    let mut family = Family(Program::spawn(command.process_group(0)));
    let pid: i32 = family.0.line().parse().unwrap();
    let find = || lab.status().processes.into_iter().find(|it| it.pid == pid && it.interposed);
    eventually("the worker has joined", find).rule
}

fn python(lab: &Lab, line: &str) -> Command {
    lab.room.adopt(repository("tests/clients/workers.py"), "robot/workers.py");
    let mut command = lab.command(test_tool("python/bin/python"));
    command.args(line.split(' ')).env("LD_PRELOAD", "libgpuprio.so");
    command.env("PYTHONPATH", lab.room.path("robot")).env("PYTHONDONTWRITEBYTECODE", "1");
    command
}

#[test]
fn a_script_rule_follows_workers_and_survives_a_new_title() {
    let lab = Lab::bare("patched", &[]);
    let whole = format!("script = '{}'", lab.room.path("robot/workers.py").display());
    let lab = lab.serving(&rule("script", &whole, ""));
    for how in ["plain", "fork", "spawn", "forkserver", "nested", "retitled", "retitled-all"] {
        let found = rule_of_worker(&lab, &mut python(&lab, &format!("robot/workers.py {how}")));
        assert_eq!(found.as_deref(), Some("script"), "{how}");
    }
    assert_eq!(rule_of_worker(&lab, &mut python(&lab, "robot/workers.py command")), None);
}

#[test]
fn a_script_matches_however_the_rule_or_the_command_spells_it() {
    let lab = Lab::new("patched", "");
    lab.room.adopt(repository("tests/clients/workers.py"), "robot/workers.py");
    lab.room.adopt(repository("tests/clients/workers.py"), "other/workers.py");
    symlink("robot", lab.room.path("current")).unwrap();
    symlink("current/workers.py", lab.room.path("alias.py")).unwrap();
    let whole = |name| lab.room.path(name).display().to_string();
    for written in [whole("robot/workers.py"), whole("alias.py"), "./robot/workers.py".into()] {
        lab.reload(&rule("script", &format!("script = '{written}'"), ""));
        for (typed, matches) in [
            (whole("robot/workers.py"), true),
            ("./other/../robot//workers.py".into(), true),
            ("current/workers.py".into(), true),
            ("alias.py".into(), true),
            ("other/workers.py".into(), false),
        ] {
            let found = rule_of_worker(&lab, &mut python(&lab, &format!("{typed} plain")));
            assert_eq!(found.is_some(), matches, "{written} for {typed}");
        }
    }
}

#[test]
fn children_fall_under_a_rule_unless_they_are_another_users() {
    let lab = Lab::bare("patched", &[]);
    let launcher = |rest| rule("launcher", "script = 'launch.sh'", rest);
    let lab = lab.serving(&launcher("children = true"));
    lab.room.write("launch.sh", "sh -c '\"$@\"; :' - \"$@\"; :");
    let rule_of = |command: &Command| {
        let mut shell = lab.command("sh");
        shell.arg("launch.sh");
        let mut family = Family(Program::spawn(behind(shell, command).process_group(0)));
        assert_eq!(family.0.line(), "0");
        let status = lab.await_status("lists it", |s| s.processes.iter().any(|p| p.interposed));
        let explanation = succeed(&mut lab.gpuprio("explain puppet"));
        drop(family);
        lab.await_status("is empty", |status| status.processes.is_empty());
        let rule = status.processes[0].rule.clone();
        assert_eq!(explanation.contains("it has `children`"), rule.is_some(), "{explanation}");
        rule
    };
    let puppet = lab.puppet_command(Some(0));
    assert_eq!(rule_of(&puppet).as_deref(), Some("launcher"));
    assert_eq!(rule_of(&as_nobody(&puppet, "")), None);
    // As behind sudo, the real user is another on the way.
    let mut back_to_root = Command::new("setpriv");
    back_to_root.arg(format!("--ruid={NOBODY}"));
    back_to_root.args([
        "sh",
        "-pc",
        "setpriv --ruid=0 env \"$@\"; :",
        "-",
        "LD_PRELOAD=libgpuprio.so",
    ]);
    back_to_root.arg(format!("LD_LIBRARY_PATH={}", lab.libraries().display()));
    assert_eq!(rule_of(&behind(back_to_root, &puppet)), None);
    lab.reload(&launcher(""));
    assert_eq!(rule_of(&puppet), None);
}

fn container(lab: &Lab, remappings: &str) -> Program {
    let mut command = lab.puppet_named("component_container", true);
    lab.enrol(command.arg("--ros-args").args(remappings.split(' ')), true)
}

#[test]
fn nodes_tell_containers_apart_in_rules_listings_and_commands() {
    let lab = Lab::new("patched", &rule("left", "node = '/left/eyes'", "priority = 70"));
    let mut left = container(&lab, "-r __node:=eyes -r __ns:=/left");
    let right = container(&lab, "--remap __ns:=/right -r __name:=eyes");
    let arm = container(&lab, "-r __node:=arm");
    assert_eq!([&left, &right, &arm].map(|client| lab.listed(client).priority), [70, 0, 0]);

    let trace = start_trace(&mut lab.gpuprio("trace -o a.json"));
    let mut profile = Program::spawn(&mut lab.gpuprio("profile --seconds 1 -o tasks.toml"));
    while profile.ended().is_none() {
        left.obey("run 0 1");
        pause(50);
    }
    let profile = std::fs::read_to_string(lab.room.path("tasks.toml")).unwrap();
    assert!(profile.contains("node = \"/left/eyes\""), "{profile}");
    assert!(finish_trace(&lab, trace, "a.json").to_string().contains("\"/left/eyes\""));
    for command in ["status", "top --once"] {
        let text = succeed(&mut lab.gpuprio(command));
        assert!(["/left/eyes", "/right/eyes", "arm"].iter().all(|n| text.contains(n)), "{text}");
    }

    succeed(&mut lab.gpuprio("set arm 30"));
    succeed(&mut lab.gpuprio("set right/eyes 40"));
    assert_eq!([&right, &arm].map(|client| lab.listed(client).priority), [40, 30]);
    assert!(succeed(&mut lab.gpuprio("explain /left/eyes")).contains("wins"));
    let (_, _, errors) = finish(&mut lab.gpuprio("set eyes 1"));
    assert!(errors.contains(&format!("{} (/right/eyes)", right.pid)), "{errors}");
    let (code, _, errors) = finish(&mut lab.gpuprio("set legs 1"));
    assert!(code != 0 && errors.contains("no GPU user is called \"legs\""), "{errors}");
}

#[test]
fn explain_finds_a_process_by_name_before_it_uses_the_gpu() {
    let lab = Lab::new("patched", "");
    let waiting = Program::spawn(&mut lab.command(lab.room.adopt("/bin/cat", "not_yet")));
    let explanation = succeed(&mut lab.gpuprio("explain not_yet"));
    assert!(explanation.starts_with(&format!("process {}:", waiting.pid)), "{explanation}");
}

#[test]
fn the_status_lists_the_rules_and_threads_that_have_never_matched() {
    let policy = team_rule() + &thread_rule("typo", "") + &rule("absent", "name = 'absent'", "");
    let lab = Lab::new("patched", &policy);
    assert_eq!(lab.status().unmatched_rules, ["team", "absent"]);
    let mut team = lab.team();
    team.obey("urgent run 1 1");
    lab.await_status("has seen the thread", |status| status.unmatched_threads.len() == 1);
    drop(team);
    lab.reload(&policy);
    let text = succeed(&mut lab.gpuprio("status"));
    let expected = "never matched: rule \"absent\", thread \"typo\" of rule \"team\"\n";
    assert!(text.contains(expected), "{text}");
}
