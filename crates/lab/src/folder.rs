//! Temporary folders that can hold code, sockets and a daemon's policy.

use crate::{Error, Result};
use gpuprio_config::Trust;
use gpuprio_linux::UserId;
use nix::sys::statvfs::{FsFlags, statvfs};
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use tempfile::TempDir;

/// A socket's path may have 107 bytes in all.
const LONGEST_BASE: usize = 64;

/// The loader splits its lists at these, and expands `$`.
pub fn fits_a_list(path: &Path) -> bool {
    path.is_absolute() && !path.to_string_lossy().contains([' ', ':', ';', '$'])
}

pub fn allows_code(folder: &Path) -> bool {
    statvfs(folder).is_ok_and(|system| !system.flags().contains(FsFlags::ST_NOEXEC))
}

pub fn is_open_to_all(path: &Path) -> bool {
    path.ancestors().all(|part| part.metadata().is_ok_and(|file| file.mode() & 0o001 != 0))
}

pub fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
}

fn suits(base: &Path, user: UserId) -> bool {
    let is_short = base.as_os_str().len() <= LONGEST_BASE;
    let serves_all = || is_open_to_all(base) && Trust::RootOnly.check_parent(base).is_ok();
    is_short && fits_a_list(base) && allows_code(base) && (!user.is_root() || serves_all())
}

/// A new folder. Root's serves every user, and anybody else's is private.
pub fn temporary(prefix: &str) -> Result<TempDir> {
    let user = UserId::current();
    for base in [std::env::temp_dir(), "/tmp".into(), "/var/tmp".into(), "/dev/shm".into()] {
        if let Ok(base) = base.canonicalize()
            && suits(&base, user)
            && let Ok(folder) = tempfile::Builder::new().prefix(prefix).tempdir_in(base)
        {
            set_mode(folder.path(), if user.is_root() { 0o755 } else { 0o700 })?;
            return Ok(folder);
        }
    }
    Err(Error::NoTemporaryFolder)
}
