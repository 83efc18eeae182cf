//! What `check` says about rules for containers and pods.

use gpuprio_config::Policy;
use gpuprio_config::document::Document;
use std::path::Path;

fn warnings_of(text: &str) -> String {
    let document = Document::decode(Path::new("p.toml"), text.as_bytes()).unwrap();
    let warnings = Policy::from_document(&document).unwrap().warnings;
    warnings.iter().map(ToString::to_string).collect()
}

fn granting(matching: &str) -> String {
    format!("[[rule]]\nmatch = {{ {matching} }}\npriority = 9\n")
}

#[test]
fn a_rule_that_any_containers_root_could_claim_is_named() {
    for matching in [
        "user = 'root'",
        "group = 0, exe = '/app/detector'",
        "cgroup = '/system.slice/docker-*.scope', exe = '/app/detector'",
        "cgroup = '/docker/*', user = 1000",
        "cgroup = '/kubepods.slice/**'",
        "container = '*'",
        "container = true, user = 1000",
        "namespace = '*'",
        "pod = 'detector-*'",
    ] {
        let said = warnings_of(&granting(matching));
        assert!(said.contains("claimed by any container's root"), "{matching}: {said}");
    }
    let beside_containers = granting("container = 'eyes'") + &granting("user = 1000");
    assert!(warnings_of(&beside_containers).contains("container = false"));
}

#[test]
fn a_rule_that_names_its_place_is_not() {
    for matching in [
        "user = 1000",
        "user = 'root', container = false",
        "user = 'root', unit = 'robot.service'",
        "cgroup = '/perception.slice/**'",
        "container = 'robot-*'",
        "namespace = 'inference', pod = 'detector-*'",
    ] {
        assert_eq!(warnings_of(&granting(matching)), "", "{matching}");
    }
}

#[test]
fn a_name_that_nothing_can_have_is_named() {
    for matching in [
        "namespace = 'Inference'",
        "namespace = 'a', pod = 'inference/detector'",
        "container = 'nvcr/l4t:36'",
        "container = 'false'",
    ] {
        assert!(warnings_of(&granting(matching)).contains("can never match"), "{matching}");
    }
    let behind_all = "[[rule]]\nmatch = { container = true }\n".to_owned() + &granting("pod = 'a'");
    assert!(warnings_of(&behind_all).contains("always matches first"));
}

#[test]
fn the_policy_of_the_manifest_has_no_warning() {
    let manifest = include_str!("../../../deploy/kubernetes/gpuprio.yaml");
    let policy = manifest.split_once("gpuprio.toml: |").unwrap().1.split("---").next().unwrap();
    assert!(policy.contains("max_priority"));
    assert_eq!(warnings_of(policy), "");
}
