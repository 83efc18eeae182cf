//! `unit` and `cgroup` rules, in each layout of control groups.

use crate::lab::*;

const CAMERA: &str = "gpuprio.slice/nvargus-daemon.service";

fn policy() -> String {
    let default = std::fs::read_to_string(repository("configs/gpuprio.toml")).unwrap();
    default + &rule("box", "cgroup = '/gpuprio.slice/docker-*.scope'", "priority = 9")
}

/// The client is in the root of `unused`, and moves about in `used`.
#[track_caller]
fn assert_rules_follow(used: Hierarchy, unused: Hierarchy) {
    let lab = Lab::new("patched", &policy());
    let mut unused = Cgroups::mount(&lab, unused);
    let mut used = Cgroups::mount(&lab, used);
    let client = lab.plain_puppet();
    unused.add("", &client);
    used.add(CAMERA, &client);
    let process = lab.await_process(&client, "is exempt", |process| process.exempt);
    assert_eq!(process.rule.as_deref(), Some("camera"));
    used.add("gpuprio.slice/docker-1.scope", &client);
    lab.await_process(&client, "is a container", |process| process.priority == 9);
    used.add("gpuprio.slice/user@7.service/nvargus-daemon.service", &client);
    lab.await_process(&client, "has no rule", |process| process.rule.is_none());
}

#[test]
fn rules_match_in_the_unified_hierarchy_beside_an_unused_one_of_systemd() {
    assert_rules_follow(Hierarchy::Unified, Hierarchy::Systemd);
}

#[test]
fn rules_match_in_systemds_hierarchy_beside_an_unused_unified_one() {
    assert_rules_follow(Hierarchy::Systemd, Hierarchy::Unified);
}

#[test]
fn a_units_rule_outlasts_the_main_thread() {
    for hierarchy in [Hierarchy::Systemd, Hierarchy::Unified] {
        let lab = Lab::new("patched", &policy());
        let mut named = Cgroups::mount(&lab, Hierarchy::Systemd);
        let mut cgroups = Cgroups::mount(&lab, hierarchy);
        let mut client = lab.plain_puppet();
        named.add("", &client);
        cgroups.add(CAMERA, &client);
        lab.await_process(&client, "is exempt", |process| process.exempt);
        client.obey("end-main-thread");
        // The daemon looks at each process every 100 ms.
        pause(300);
        assert_eq!(lab.listed(&client).rule.as_deref(), Some("camera"), "{hierarchy:?}");
    }
}
