//! Whether anybody but root can change what a path names.

use crate::document::{Problem, Result};
use nix::sys::statvfs::{FsFlags, statvfs};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

const STICKY: u32 = 0o1000;
const MAX_LINKS: u32 = 40;

/// Checks `path`, every folder above it, and every link on the way.
pub fn require_root_only(path: &Path) -> Result<()> {
    // A sticky folder protects the entries that it has, but anybody can add one.
    check(&require_root_only_way(path)?, false).map(drop)
}

/// The same, but `path` itself may be a sticky folder. Returns its real path.
pub fn require_root_only_way(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).map_err(|error| Problem::of_file(path, error))?;
    walk(PathBuf::new(), &absolute, &mut 0)
}

/// Follows `path` from `at`, and returns where that ends.
fn walk(mut at: PathBuf, path: &Path, links: &mut u32) -> Result<PathBuf> {
    for component in path.components() {
        match component {
            Component::ParentDir => drop(at.pop()),
            other => at.push(other),
        }
        if check(&at, true)?.is_symlink() {
            *links += 1;
            if *links > MAX_LINKS {
                return Err(Problem::of_file(&at, "too many levels of symbolic links"));
            }
            let target = fs::read_link(&at).map_err(|error| Problem::of_file(&at, error))?;
            at.pop();
            at = walk(at, &target, links)?;
        }
    }
    Ok(at)
}

/// kubelet leaves the folder of a ConfigMap open to all, but keeps it where only root can
/// reach it, and gives it to the pod read-only.
fn is_config_map(folder: &Path) -> bool {
    let data = fs::symlink_metadata(folder.join("..data"));
    let is_read_only = statvfs(folder).is_ok_and(|it| it.flags().contains(FsFlags::ST_RDONLY));
    is_read_only && data.is_ok_and(|link| link.is_symlink() && link.uid() == 0)
}

fn check(path: &Path, may_be_sticky: bool) -> Result<fs::Metadata> {
    let file = fs::symlink_metadata(path).map_err(|error| Problem::of_file(path, error))?;
    let shared = file.mode() & 0o002 != 0 || (file.mode() & 0o020 != 0 && file.gid() != 0);
    let is_sticky = may_be_sticky && file.is_dir() && file.mode() & STICKY != 0;
    let guarded = file.is_symlink() || is_sticky || (shared && is_config_map(path));
    let (fault, cure) = match file.uid() {
        0 if !shared || guarded => return Ok(file),
        0 => ("others can write it".into(), "chmod go-w"),
        uid => (format!("user {uid} owns it and can write it"), "chown root"),
    };
    let message = format!("{fault}, so a root daemon takes no policy from there; use `{cure}`");
    Err(Problem::of_file(path, message))
}
