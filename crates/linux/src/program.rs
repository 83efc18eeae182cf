//! Which program a process runs. Only `exec` changes that.

use crate::{Result, Thread};
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

/// A program's path and arguments.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Program {
    /// Its file, with links resolved. `None` if the caller may not look.
    pub exe: Option<PathBuf>,
    /// The command line after the program's name.
    pub args: Vec<OsString>,
}

/// Tells one program of a process from the next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Image {
    layout: [u64; 2],
    exe: Option<PathBuf>,
}

/// A program keeps its path when an upgrade replaces its file.
fn without_deleted_mark(path: PathBuf) -> PathBuf {
    match path.as_os_str().as_bytes().strip_suffix(b" (deleted)") {
        Some(unlinked) if path.symlink_metadata().is_err() => {
            OsString::from_vec(unlinked.into()).into()
        }
        _ => path,
    }
}

impl Thread<'_> {
    fn exe(&self) -> Result<Option<PathBuf>> {
        match self.look_up("exe", |link| fs::read_link(link)) {
            Ok(path) => Ok(Some(without_deleted_mark(path))),
            Err(error) if error.is_denied() => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Its program, as procfs shows that now. A kernel thread has none, and counts
    /// as ended. May block: the arguments lie in the process's own memory.
    pub fn program(&self) -> Result<Program> {
        let exe = self.exe()?;
        let line = self.read("cmdline")?;
        let words = line.split_inclusive(|byte| *byte == 0);
        let whole_words = words.filter_map(|word| word.strip_suffix(&[0]));
        let args = whole_words.skip(1).map(|arg| OsString::from_vec(arg.into())).collect();
        Ok(Program { exe, args })
    }

    /// What changes when its process calls `exec`. May block.
    pub fn image(&self) -> Result<Image> {
        Ok(Image { layout: self.stat()?.layout, exe: self.exe()? })
    }
}
