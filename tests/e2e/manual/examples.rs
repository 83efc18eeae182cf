//! Every TOML example, through the real readers.

use super::blocks_in;
use crate::lab::repository;
use gpuprio_config::Policy;
use gpuprio_config::document::Document;
use gpuprio_taskset::TaskFile;
use std::path::Path;

#[track_caller]
fn assert_valid(name: &Path, text: &str) {
    if text.contains("[[task]]") {
        let file = TaskFile::from_text(name, text).unwrap_or_else(|error| panic!("{error}"));
        return file.set.validate().unwrap_or_else(|error| panic!("{name:?}: {error}"));
    }
    let policy = Document::decode(name, text.as_bytes()).and_then(|it| Policy::from_document(&it));
    let mut warnings = policy.unwrap_or_else(|error| panic!("{error}\n{text}")).warnings;
    // The reader's robot has a user of that name.
    warnings.retain(|warning| !warning.message.contains("there is no user \"robot\""));
    assert_eq!(warnings, [], "{text}");
}

#[test]
fn each_in_the_manual_is_a_policy_without_warnings_or_a_task_set() {
    let blocks = blocks_in("toml");
    assert!(blocks.len() > 10);
    for block in blocks {
        assert_valid(block.page.as_ref(), &block.text);
    }
}

#[test]
fn so_is_each_file_in_configs() {
    for folder in ["configs/examples", "configs/tasksets"] {
        for file in repository(folder).read_dir().unwrap() {
            let path = file.unwrap().path();
            assert_valid(&path, &std::fs::read_to_string(&path).unwrap());
        }
    }
}
