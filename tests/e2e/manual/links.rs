//! Links to files and to headings, in the source and in the installed manual.

use super::{Page, pages};
use crate::lab::{repository, succeed};
use std::path::PathBuf;
use std::process::Command;

struct Link {
    file: PathBuf,
    /// Empty if it leads to the whole file.
    anchor: String,
}

/// Those that stay inside the project.
fn links(page: &Page) -> Vec<Link> {
    let mut links = Vec::new();
    let targets = page.text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
    for target in targets.filter(|target| !target.starts_with("http")) {
        let (name, anchor) = target.split_once('#').unwrap_or((target, ""));
        let file = if name.is_empty() { page.path.clone() } else { page.path.with_file_name(name) };
        links.push(Link { file, anchor: anchor.into() });
    }
    links
}

fn anchor(heading: &str) -> String {
    let is_kept = |letter: &char| letter.is_alphanumeric() || " -_".contains(*letter);
    let words: String = heading.trim_start_matches(['#', ' ']).chars().filter(is_kept).collect();
    words.to_lowercase().replace(' ', "-")
}

#[test]
fn each_leads_to_a_file_and_a_heading_that_exist() {
    let mut broken = Vec::new();
    for page in pages() {
        for link in links(&page) {
            let text = std::fs::read_to_string(&link.file).unwrap_or_default();
            let mut headings = text.lines().filter(|line| line.starts_with('#'));
            let has_anchor = link.anchor.is_empty() || headings.any(|it| anchor(it) == link.anchor);
            if !link.file.exists() || !has_anchor {
                broken.push(format!("{:?}: {:?}#{}", page.path, link.file, link.anchor));
            }
        }
    }
    assert_eq!(broken, [""; 0]);
}

#[test]
fn those_of_an_installed_page_lead_to_what_is_installed() {
    let list = succeed(&mut Command::new(repository("packaging/manual-files")));
    assert!(list.contains("docs/commands.md") && !list.contains("docs/dev"), "{list}");
    let installed: Vec<_> =
        list.lines().map(|file| repository(file).canonicalize().unwrap()).collect();

    let mut dead = Vec::new();
    for path in installed.iter().filter(|path| path.extension() == Some("md".as_ref())) {
        for link in links(&Page::read(path.clone())) {
            // A link may lead to a folder.
            let is_installed = |to: PathBuf| installed.iter().any(|file| file.starts_with(&to));
            if !link.file.canonicalize().is_ok_and(is_installed) {
                dead.push(format!("{path:?}: {:?}", link.file));
            }
        }
    }
    assert_eq!(dead, [""; 0]);
}
