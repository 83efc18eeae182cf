//! What one user learns of another's processes, and what a name can do to a terminal.

use crate::lab::*;
use gpuprio_api::status::{Process, State, Status};
use std::process::Command;

const LONG_NAME: &str = "a_name_longer_than_procfs_shows";
const SHORT_NAME: &str = "a_name_longer_t";

fn status_for_nobody(lab: &Lab) -> Status {
    serde_json::from_str(&succeed(&mut as_nobody(&lab.gpuprio("status --json"), ""))).unwrap()
}

fn find<'a>(status: &'a Status, client: &Program) -> Option<&'a Process> {
    status.processes.iter().find(|process| process.pid == client.pid)
}

#[test]
fn a_user_sees_all_of_their_own_processes_and_little_of_others() {
    let theirs = rule("theirs", "user = 0", "priority = 70\nlead = '1ms'");
    let lab = Lab::new("patched", &format!("{LONG_LINGER}{theirs}"));
    let mut command = lab.puppet_named(LONG_NAME, true);
    let mut own = lab.enrol(&mut as_nobody(&command, ""), true);
    let mut other = lab.enrol(&mut command, true);
    own.obey("run 0 1");
    other.obey("run 0 1");
    lab.await_state(&other, State::Idle);

    let status = status_for_nobody(&lab);
    let seen = find(&status, &own).unwrap();
    assert_eq!(seen.name, LONG_NAME);
    assert!(seen.busy_ns.is_some());
    let seen = find(&status, &other).unwrap();
    assert_eq!([&seen.name, &seen.title], [SHORT_NAME; 2]);
    assert_eq!(seen.busy_ns, None);
    assert_eq!(seen.priority, 70);
    assert_eq!(seen.rule.as_deref(), Some("theirs"));
    assert_eq!(seen.state, State::Idle);
    assert_eq!(seen.segments, 1);

    let top = succeed(&mut as_nobody(&lab.gpuprio("top --once"), ""));
    assert!(top.contains("`sudo gpuprio top` shows their work"), "{top}");
    assert!(top.contains(&format!("kept clear by lead: {SHORT_NAME} -\n")), "{top}");
    let explain = |pid| finish(&mut as_nobody(&lab.gpuprio(&format!("explain {pid}")), "")).0;
    assert_eq!(explain(own.pid), 0);
    assert_eq!(explain(other.pid), 2);
    assert_eq!(lab.listed(&own).name, LONG_NAME);
}

#[test]
fn under_hidepid_a_user_sees_nothing_of_others() {
    let mut lab = Lab::bare("patched", &[]);
    lab.room.write("policy.toml", rule("spent", "user = 0", "budget = '1ms'\nperiod = '1h'"));
    let mut unshare = Command::new("unshare");
    unshare.args([
        "--mount",
        "sh",
        "-c",
        "mount -t proc -o hidepid=2 proc /proc && exec \"$@\"",
        "-",
    ]);
    lab.start_daemon_with(&mut behind(unshare, &lab.daemon_command()));
    let own = lab.enrol(&mut as_nobody(&lab.puppet_command(None), ""), false);
    let mut other = lab.enrol(lab.puppet_named("secret", true).env("GPUPRIO_PRIORITY", "70"), true);
    other.obey("begin");
    lab.await_process(&other, "is over budget", |process| process.over_budget);

    let status = status_for_nobody(&lab);
    assert!(find(&status, &own).is_some());
    let all = serde_json::to_string(&status).unwrap();
    assert!(!all.contains("secret") && !all.contains(&format!("\"pid\":{},", other.pid)), "{all}");
    assert_eq!(lab.status().processes.len(), 2);
}

#[test]
fn a_name_is_escaped_in_the_log_and_by_every_command() {
    let terms = "max_priority = 60\nbudget = '1ms'\nperiod = '1h'\ncpus = [1000]";
    let lab = Lab::new("patched", &rule("limited", "user = 'nobody'", terms));
    let mut command = lab.puppet_named("a\x1b[2J\nforged", true);
    let mut client = lab.enrol(&mut as_nobody(command.env("GPUPRIO_PRIORITY", "90"), ""), true);
    client.obey("begin");
    lab.await_process(&client, "is over budget", |process| process.over_budget);
    lab.daemon().await_error("is allowed 60");

    let mut texts = vec![lab.daemon().errors()];
    for line in ["status", "doctor", "metrics", &format!("explain {}", client.pid)] {
        texts.push(finish(&mut lab.gpuprio(line)).1);
    }
    for text in texts {
        assert!(text.contains("forged"), "{text}");
        assert!(!text.contains("\x1b[2J") && !text.contains("\nforged"), "{text:?}");
    }
}
