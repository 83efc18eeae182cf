//! Rules on real processes, and the commands that change them.

use crate::lab::*;
use gpuprio_api::status::State::Parked;
use nix::sys::signal::Signal;
use std::process::Command;

#[track_caller]
fn assert_rule(lab: &Lab, command: &mut Command, expected: Option<&str>) {
    let client = lab.enrol(command, false);
    assert_eq!(lab.listed(&client).rule.as_deref(), expected, "{command:?}");
}

#[test]
fn each_key_matches_what_it_says_and_no_more() {
    let lab = Lab::bare("patched", &[]);
    let policy = [
        rule("name", "name = 'a_perception_pipeline_with_a_long_name'", ""),
        rule("exe", &format!("exe = '{}/*'", lab.room.path("bin").display()), ""),
        rule("node", "arg = ['--ros-args', '__node:=camera']", ""),
        rule("unknown", "user = 'no such user'", ""),
        rule("group", "group = 4242", ""),
        rule("primary", "group = 4243", ""),
        rule("named", "group = 'daemon'", ""),
        rule("user", "user = 'nobody'", ""),
        rule("path", &format!("script = '{}'", lab.room.path("bindings_client.py").display()), ""),
        rule("script", "script = 'bindings_client.py'", ""),
        rule("module", "script = 'bindings_client'", ""),
    ];
    let lab = lab.serving(&policy.concat());
    let puppet = compile(&lab, "puppet", "puppet", &["-lcuda"]);
    for (name, expected) in [
        ("a_perception_pipeline_with_a_long_name", Some("name")),
        ("a_perception_pipeline_with_a_long_name2", None),
        ("bin/a", Some("exe")),
        ("bin/deeper/a", None),
    ] {
        assert_rule(&lab, &mut lab.command(lab.room.adopt(&puppet, name)), expected);
    }
    std::os::unix::fs::symlink("bin/a", lab.room.path("link")).unwrap();
    assert_rule(&lab, &mut lab.command(lab.room.path("link")), Some("exe"));
    assert_rule(&lab, &mut as_user(&lab.puppet_command(None), 4243, ""), Some("primary"));
    assert_rule(
        &lab,
        lab.puppet_command(None).args(["--ros-args", "-r", "__node:=camera"]),
        Some("node"),
    );
    assert_rule(
        &lab,
        lab.puppet_command(None).args(["--ros-args", "__node:=camera2", "bindings_client.py"]),
        None,
    );
    assert_rule(&lab, &mut as_nobody(&lab.puppet_command(None), "7,4242"), Some("group"));
    assert_rule(&lab, &mut as_nobody(&lab.puppet_command(None), "daemon"), Some("named"));
    assert_rule(&lab, &mut as_nobody(&lab.puppet_command(None), ""), Some("user"));
    let python = test_tool("python/bin/python");
    let clients = repository("tests/clients");
    let copy = lab.room.adopt(clients.join("bindings_client.py"), "bindings_client.py");
    assert_rule(&lab, lab.command(&python).arg(copy), Some("path"));
    assert_rule(
        &lab,
        lab.command(&python).arg("-u").arg(clients.join("bindings_client.py")),
        Some("script"),
    );
    assert_rule(
        &lab,
        lab.command(&python).args(["-Bm", "bindings_client"]).env("PYTHONPATH", clients),
        Some("module"),
    );
}

#[test]
fn a_program_in_a_container_is_known_by_its_host_pid() {
    for driver in ALL_DRIVERS {
        let lab = Lab::new(driver, &rule("boxed", "arg = 'boxed'", "priority = 70"));
        let low = lab.background();
        let mut unshare = Command::new("unshare");
        unshare.args(["--pid", "--mount-proc", "--net", "--kill-child"]);
        let mut command = behind(
            unshare,
            lab.puppet_command(Some(0)).arg("boxed").env_remove("GPUPRIO_PRIORITY"),
        );
        let mut client = Program::spawn(&mut command);
        assert_eq!(client.line(), "0");
        client.pid = client.children()[0];
        lab.await_process(&client, "has its rule", |process| {
            process.interposed && process.priority == 70
        });
        client.obey("begin");
        lab.await_state(&low, Parked);
        client.obey("run 0 1");
    }
}

#[test]
fn a_process_is_matched_again_after_exec_but_not_after_an_upgrade() {
    let lab = Lab::new(
        "patched",
        &(rule("first", "name = 'puppet'", "") + &rule("second", "name = 'other'", "")),
    );
    let mut client = lab.plain_puppet();
    lab.room.adopt(lab.room.path("puppet"), "other");
    std::fs::remove_file(lab.room.path("puppet")).unwrap();
    succeed(&mut lab.gpuprio("reload"));
    lab.await_process(&client, "keeps its rule", |process| process.rule == Some("first".into()));
    client.obey("exec :exec ./other");
    lab.await_process(&client, "has another", |process| process.rule == Some("second".into()));
}

#[test]
fn a_reload_applies_to_running_processes_and_a_bad_one_changes_nothing() {
    let lab = Lab::new("patched", "");
    let client = lab.plain_puppet();
    let has = |priority| {
        lab.await_process(&client, "has its priority", |process| process.priority == priority)
    };
    lab.room.write("rules.d/20.toml", rule("b", "user = 0", "priority = 20"));
    succeed(&mut lab.gpuprio("reload"));
    has(20);
    lab.room.write("rules.d/10.toml", rule("a", "user = 0, name = 'puppet'", "priority = 10"));
    lab.daemon().signal(Signal::SIGHUP);
    has(10);
    lab.room.write("rules.d/05.toml", rule("c", "user = 0", "priority = 5"));
    lab.room.write("rules.d/30.toml", rule("d", "user = 0", "priorty = 30"));
    let (code, _, errors) = finish(&mut lab.gpuprio("reload"));
    assert!(code == 2 && errors.contains("30.toml:4: unknown key `priorty`"), "{errors}");
    lab.daemon().await_error("the old policy stays in force");
    has(10);
}

#[test]
fn set_overrides_the_rule_and_explain_says_why() {
    let policy =
        rule("camera", "name = 'camera', user = 7", "") + &rule("all", "user = 0", "priority = 20");
    let lab = Lab::new("patched", &policy);
    let client = lab.plain_puppet();
    let explain = || succeed(&mut lab.gpuprio(&format!("explain {}", client.pid)));
    for part in [
        "policy.toml:1) loses: its name is not \"camera\", and its user is not 7",
        "\"all\"",
        "wins",
        lab.room.path("puppet").to_str().unwrap(),
        "priority 20: its rule",
    ] {
        assert!(explain().contains(part), "{}", explain());
    }
    succeed(&mut lab.gpuprio(&format!("set {} 90", client.pid)));
    assert!(explain().contains("priority 90: `gpuprio set`"));
    assert!(
        succeed(&mut lab.gpuprio(&format!("set {} default", client.pid)))
            .contains("has priority 20")
    );
    let (code, _, errors) = finish(&mut lab.gpuprio("set 1 5"));
    assert!(code == 2 && errors.contains("does not use the GPU"));
}

#[test]
fn set_outranks_what_a_program_asks_for_until_the_daemon_ends() {
    let mut lab = Lab::new("patched", "");
    let mut client = lab.puppet(70);
    succeed(&mut lab.gpuprio(&format!("set {} 20", client.pid)));
    lab.reload("");
    assert_eq!(lab.listed(&client).priority, 20);
    lab.start_daemon();
    client.obey("run 0 1");
    assert_eq!(lab.await_process(&client, "joins", |process| process.interposed).priority, 70);
}

#[test]
fn a_reload_applies_to_all_processes_at_once() {
    let policy = |first, second| {
        rule("first", "name = 'first'", &format!("priority = {first}"))
            + &rule("second", "name = 'second'", &format!("priority = {second}"))
    };
    let lab = Lab::new("patched", &policy(70, 30));
    let mut first = lab.enrol(&mut lab.puppet_named("first", true), true);
    let mut second = lab.enrol(&mut lab.puppet_named("second", true), true);
    first.obey("begin");
    second.obey("begin");
    await_that("the second is parked", || lab.driver_has_parked(&[&second]));
    let before = lab.updates().len();
    lab.reload(&policy(30, 70));
    let next = eventually("an update follows", || lab.updates().into_iter().nth(before));
    // One after the other, they would have been equals in between.
    assert_eq!(next.parked, [first.pid]);
}

#[test]
fn an_exempt_process_never_raises_the_floor() {
    let lab = Lab::new("patched", &rule("free", "arg = 'free'", "exempt = true"));
    let low = lab.plain_puppet();
    let mut exempt = lab.enrol(lab.puppet_command(Some(70)).arg("free"), true);
    exempt.obey("begin; run 0 20");
    lab.assert_free(&low);
    assert_eq!(lab.status().updates.count, 0);
}

#[test]
fn a_rules_linger_replaces_the_daemons() {
    let lab = Lab::new("patched", &rule("slow", "arg = 'slow'", "linger = '200ms'"));
    let low = lab.plain_puppet();
    let mut high = lab.enrol(lab.puppet_command(Some(70)).arg("slow"), true);
    high.obey("run 0 1");
    let release = eventually("it lets go", || {
        let updates = lab.updates().into_iter();
        updates.skip_while(|update| update.parked != [low.pid]).nth(1)
    });
    assert!(release.start >= lab.kernel(&high, 0).end + 200_000_000);
}

#[test]
fn the_shipped_policies_are_valid_without_a_warning() {
    // The checkout may belong to a user, which `check` would warn of.
    let room = Room::new();
    let examples =
        std::fs::read_dir(repository("configs/examples")).unwrap().map(|file| file.unwrap().path());
    for file in examples.chain([repository("configs/gpuprio.toml")]) {
        let copy = room.write("policy.toml", std::fs::read(&file).unwrap());
        let output = succeed(Command::new(binary("gpuprio")).arg("check").arg(copy));
        assert!(output.contains(" 0 warnings"), "{file:?}");
    }
}

#[test]
fn a_process_is_matched_again_when_its_group_changes() {
    let lab = Lab::new("patched", &rule("group", "group = 4242", "priority = 9"));
    let mut client = lab.plain_puppet();
    assert_eq!(lab.listed(&client).rule, None);
    client.obey("setgid 0 4242");
    lab.await_process(&client, "has the rule", |process| process.priority == 9);
}
