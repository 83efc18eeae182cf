//! The manual's commands run, its examples are valid and its links lead somewhere.

mod commands;
mod contents;
mod examples;
mod links;

use crate::lab::repository;
use std::path::PathBuf;

struct Page {
    path: PathBuf,
    text: String,
}

/// What stands between two fences, without their indentation.
struct Block {
    /// The page's file name.
    page: String,
    language: String,
    text: String,
}

fn pages_in(folder: &str) -> Vec<Page> {
    let files = repository(folder).read_dir().unwrap().map(|file| file.unwrap().path());
    let mut paths: Vec<_> = files.filter(|path| path.extension() == Some("md".as_ref())).collect();
    paths.sort();
    paths.into_iter().map(Page::read).collect()
}

/// Those for users and those for developers.
fn pages() -> Vec<Page> {
    let mut pages = pages_in("docs");
    pages.extend(pages_in("docs/dev"));
    pages.extend(["README.md", "CHANGELOG.md"].map(repository).map(Page::read));
    pages
}

impl Page {
    fn read(path: PathBuf) -> Self {
        Self { text: std::fs::read_to_string(&path).unwrap(), path }
    }

    fn blocks(&self) -> Vec<Block> {
        let page = self.path.file_name().unwrap().to_str().unwrap();
        let mut blocks = Vec::new();
        let mut lines = self.text.lines();
        while let Some(line) = lines.next() {
            let Some((indent, language)) = line.split_once("```") else { continue };
            let inside = lines.by_ref().take_while(|line| line.trim() != "```");
            let text =
                inside.map(|line| line.strip_prefix(indent).unwrap_or(line).to_owned() + "\n");
            blocks.push(Block {
                page: page.into(),
                language: language.into(),
                text: text.collect(),
            });
        }
        blocks
    }
}

fn blocks_in(language: &str) -> Vec<Block> {
    pages().iter().flat_map(Page::blocks).filter(|block| block.language == language).collect()
}
