//! Where a command writes its result.

use crate::output;
use anyhow::{Context, Result, ensure};
use nix::sys::stat::{fstat, stat};
use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

/// Standard output, or a file that no reader ever sees half written.
pub enum Destination {
    StandardOutput,
    File(PathBuf),
}

/// Replacing what /dev/stdout leads to would lose what is there.
fn is_standard_output(path: &Path) -> bool {
    if path.as_os_str() == "-" {
        return true;
    }
    let Ok(file) = stat(path) else { return false };
    fstat(io::stdout()).is_ok_and(|out| out.st_dev == file.st_dev && out.st_ino == file.st_ino)
}

/// `None` for a device or a pipe, which must not be replaced.
fn draft(path: &Path) -> io::Result<Option<NamedTempFile>> {
    let mode = match path.metadata() {
        Ok(old) if !old.is_file() => return Ok(None),
        Ok(old) => old.permissions(),
        Err(_) => Permissions::from_mode(0o644),
    };
    let folder = std::path::absolute(path)?.with_file_name("");
    // Its own errors would name the draft, which the user never sees.
    let draft = NamedTempFile::new_in(folder).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => io::Error::other("its folder does not exist"),
        kind => kind.into(),
    })?;
    draft.as_file().set_permissions(mode)?;
    Ok(Some(draft))
}

fn replace(path: &Path, text: &str) -> io::Result<()> {
    let Some(mut draft) = draft(path)? else { return fs::write(path, text) };
    draft.write_all(text.as_bytes())?;
    draft.persist(path)?;
    Ok(())
}

impl Destination {
    /// Fails now if the file cannot be written later.
    pub fn open(path: Option<&Path>) -> Result<Self> {
        let path = match path {
            Some(path) if !is_standard_output(path) => path,
            _ => return Ok(Self::StandardOutput),
        };
        ensure!(!path.is_dir(), "cannot write {path:?}: it is a folder");
        let path = path.canonicalize().unwrap_or(path.into());
        draft(&path).with_context(|| format!("cannot write {path:?}"))?;
        Ok(Self::File(path))
    }

    pub fn commit(self, text: &str) -> Result<()> {
        match self {
            Self::StandardOutput => output::print(text.trim_end_matches('\n')),
            Self::File(path) => {
                replace(&path, text).with_context(|| format!("cannot write {path:?}"))
            }
        }
    }
}

/// Opens `path` and writes `text` there at once.
pub fn write(path: &Path, text: &str) -> Result<()> {
    Destination::open(Some(path))?.commit(text)
}
