//! The socket for containers, on which root is nobody special.

use super::id;
use crate::lab::*;
use gpuprio_api::status::Status;
use nix::sys::signal::Signal;
use std::os::unix::fs::MetadataExt;

/// A hostile root, in the control group of the container with this id.
fn hostile_guest(lab: &Lab, cgroups: &mut Cgroups, digit: char) -> Program {
    let mut command = lab.command(compile(lab, "hostile", "hostile", &[]));
    let mut guest = Program::spawn(command.env("GPUPRIO_SOCKET", lab.container_socket()));
    assert_eq!(guest.line(), "0");
    cgroups.add(&format!("gpuprio.slice/{}", id(digit)), &guest);
    guest
}

fn start_guest(lab: &Lab, priority: u8) -> Program {
    let mut command = lab.puppet_command(Some(priority));
    lab.enrol(command.env("GPUPRIO_SOCKET", lab.container_socket()), true)
}

#[test]
fn root_can_neither_reload_nor_set_nor_ask_for_more_than_its_rule_allows() {
    let lab = Lab::new("patched", "");
    let mut guest = start_guest(&lab, 90);
    assert_eq!(lab.listed(&guest).priority, 0);
    lab.assert_reported("join", Some(guest.pid));
    for line in ["reload".into(), format!("set {} 50", guest.pid)] {
        let (code, _, errors) =
            finish(lab.gpuprio(&line).env("GPUPRIO_SOCKET", lab.container_socket()));
        assert!(code != 0 && errors.contains("socket for containers"), "{line}: {errors}");
    }
    lab.reload(&rule("some", "name = 'puppet'", "max_priority = 30"));
    assert_eq!(lab.listed(&guest).priority, 30);
    lab.assert_protected(&mut guest, &[&lab.hog()]);
    assert_eq!(lab.listed(&lab.puppet(90)).priority, 90, "the host's socket is as it was");
}

#[test]
fn a_guest_looks_into_its_own_container_alone() {
    let lab = Lab::new("patched", "");
    let mut cgroups = Cgroups::mount(&lab, Hierarchy::Systemd);
    let [on_host, own, other] = [(); 3].map(|()| start_guest(&lab, 0));
    for (client, digit) in [(&own, 'a'), (&other, 'b')] {
        cgroups.add(&format!("gpuprio.slice/{}", id(digit)), client);
        let short_id = Some(id(digit)[..12].into());
        lab.await_process(client, "is in its container", |it| it.container == short_id);
    }
    let mut guest = hostile_guest(&lab, &mut cgroups, 'a');
    let status: Status = serde_json::from_str(&guest.request(STATUS)).unwrap();
    for (client, is_own) in [(&on_host, false), (&own, true), (&other, false)] {
        let process = status.processes.iter().find(|process| process.pid == client.pid).unwrap();
        assert_eq!(process.container.is_some(), is_own);
        let answer = guest.request(&format!("gpuprio/1 explain pid={}", client.pid));
        assert_eq!(answer.contains("/puppet"), is_own, "{answer}");
    }
    let answer = guest.request(&format!("gpuprio/1 explain pid={}", lab.daemon().pid));
    assert!(answer.contains("that you may look at"), "{answer}");
}

#[test]
fn a_container_that_uses_up_its_limits_leaves_those_of_root_and_of_other_containers() {
    let lab = Lab::new("patched", "");
    let mut cgroups = Cgroups::mount(&lab, Hierarchy::Systemd);
    let mut hostile = hostile_guest(&lab, &mut cgroups, 'a');
    let mut other = hostile_guest(&lab, &mut cgroups, 'b');
    for _ in 0..8 {
        assert_eq!(hostile.request("gpuprio/1 follow"), "welcome");
    }
    assert!(hostile.request("gpuprio/1 follow").contains("too many"));
    assert_eq!(other.request("gpuprio/1 follow"), "welcome");

    hostile.obey("connect-in-child 600");
    other.obey("attach 1 page; attach 1 bell");
    assert_eq!(other.request(JOIN), "welcome");
    lab.assert_daemon_lives();
    hostile.obey("keep-flooding 100");
    lab.assert_protected(&mut lab.puppet(70), &[&lab.hog()]);
    lab.assert_daemon_lives();
}

#[test]
fn the_spec_mounts_a_folder_that_has_only_that_socket_and_outlasts_the_daemon() {
    let mut lab = Lab::new("patched", &rule("some", "name = 'puppet'", "max_priority = 30"));
    let (code, spec, advice) = finish(&mut lab.gpuprio("cdi"));
    assert!(code == 0 && advice.contains("LD_PRELOAD=THEIRS:/usr/lib/libgpuprio.so"), "{advice}");
    let spec: serde_json::Value = serde_json::from_str(&spec).unwrap();
    let edits = &spec["devices"][0]["containerEdits"];
    let [library, sockets] = &edits["mounts"].as_array().unwrap()[..] else { panic!("{spec}") };
    assert_eq!(
        edits["env"][0],
        format!("LD_PRELOAD={}", library["containerPath"].as_str().unwrap())
    );
    assert!(std::path::Path::new(library["hostPath"].as_str().unwrap()).is_file());
    assert!(sockets["options"].as_array().unwrap().contains(&"ro".into()));

    let folder = std::path::Path::new(sockets["hostPath"].as_str().unwrap());
    let files: Vec<_> = folder.read_dir().unwrap().map(|file| file.unwrap().path()).collect();
    assert_eq!(files, [lab.container_socket()]);
    let inode = folder.metadata().unwrap().ino();
    let mut guest = start_guest(&lab, 30);
    lab.end_daemon(Signal::SIGTERM);
    assert_eq!(folder.metadata().unwrap().ino(), inode);
    lab.start_daemon();
    lab.assert_protected(&mut guest, &[&lab.hog()]);
}
