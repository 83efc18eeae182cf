//! `gpupriod --watch`, with files as an editor and as kubelet replace them.

use crate::lab::*;
use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

fn giving(priority: u8) -> String {
    rule("puppets", "name = 'puppet'", &format!("priority = {priority}"))
}

#[test]
fn a_change_is_applied_and_a_bad_one_is_reported_and_changes_nothing() {
    let mut lab = Lab::bare("patched", &[]);
    let policy = lab.room.write("etc/policy.toml", "");
    lab.start_daemon_with(lab.daemon_command_for(&policy).arg("--watch"));
    let client = lab.plain_puppet();
    for priority in [10, 20] {
        lab.room.write("etc/rules.d/new.toml", giving(priority));
        lab.await_process(&client, "has the new rule", |process| process.priority == priority);
    }
    lab.room.write("etc/policy.toml", "[[rule]]\nmatch = 5");
    lab.assert_reported("policy", None);
    assert_eq!(lab.listed(&client).priority, 20);
    lab.room.write("etc/policy.toml", giving(30));
    lab.await_process(&client, "has the mended rule", |process| process.priority == 30);
}

#[test]
fn a_config_map_is_followed_but_only_where_it_is_read_only() {
    let mut lab = Lab::bare("patched", &[]);
    let folder = lab.room.path("map");
    let publish = |lab: &Lab, priority: u8| {
        lab.room.write(&format!("map/..{priority}/policy.toml"), giving(priority));
        symlink(format!("..{priority}"), folder.join("..data_tmp")).unwrap();
        fs::rename(folder.join("..data_tmp"), folder.join("..data")).unwrap();
    };
    publish(&lab, 10);
    symlink("..data/policy.toml", folder.join("policy.toml")).unwrap();
    fs::set_permissions(&folder, Permissions::from_mode(0o777)).unwrap();
    let mut daemon = lab.daemon_command_for(&folder.join("policy.toml"));
    daemon.arg("--watch");
    let (code, _, errors) = finish(&mut daemon);
    assert!(code == 2 && errors.contains("others can write it"), "{errors}");

    let mut unshare = Command::new("unshare");
    unshare.args(["--mount", "sh", "-c", "mount --bind -o ro map map && exec \"$@\"", "-"]);
    lab.start_daemon_with(&mut behind(unshare, &daemon));
    let client = lab.plain_puppet();
    assert_eq!(lab.listed(&client).priority, 10);
    publish(&lab, 20);
    lab.await_process(&client, "has the new rule", |process| process.priority == 20);
}
