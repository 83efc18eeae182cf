//! What users have stored with a released version opens, whole. The data in
//! `tests/released` are that version's own, and never change.

use gpuprio_config::{Policy, Trust};
use gpuprio_emulator::record::{self, Entry};
use gpuprio_taskset::TaskFile;
use std::path::{Path, PathBuf};

fn released(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/released").join(name)
}

#[test]
fn policies_keep_their_rules() {
    for (name, rules) in
        [("gpuprio", 1), ("containers", 3), ("inference-and-training", 3), ("ros2-robot", 4)]
    {
        let path = released(&format!("policies/{name}.toml"));
        assert_eq!(Policy::load(Some(&path), Trust::Anybody).unwrap().rules.len(), rules, "{name}");
    }
}

#[test]
fn task_sets_keep_their_tasks() {
    for (name, tasks) in [("case-study", 7), ("example", 4), ("profiled", 7)] {
        let file = TaskFile::read(&released(&format!("tasksets/{name}.toml"))).unwrap();
        assert_eq!(file.set.tasks.len(), tasks, "{name}");
    }
}

#[test]
fn a_recording_keeps_its_entries() {
    let text = std::fs::read_to_string(released("record.jsonl")).unwrap();
    let entries = record::read(text.as_bytes()).unwrap();
    assert_eq!(entries.len(), text.lines().count());
    assert!(!entries.contains(&Entry::Other));
}
