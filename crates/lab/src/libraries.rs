//! The shared libraries, which travel inside this program.

use crate::folder::{allows_code, fits_a_list};
use crate::{Error, Result};
use gpuprio_linux::UserId;
use std::env;
use std::ffi::{OsStr, OsString};
use std::fs::{self, Permissions};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

pub(crate) const INTERPOSER: &str = "libgpuprio.so";
pub(crate) static INTERPOSER_BYTES: &[u8] =
    include_bytes!(concat!(env!("OUT_DIR"), "/libgpuprio.so"));
pub(crate) static EMULATED_CUDA_BYTES: &[u8] =
    include_bytes!(concat!(env!("OUT_DIR"), "/libgpuprio_emulated_cuda.so"));
pub(crate) const TOOLKIT: &str = "libgpuprio_emulated_toolkit.so";
pub(crate) static TOOLKIT_BYTES: &[u8] =
    include_bytes!(concat!(env!("OUT_DIR"), "/libgpuprio_emulated_toolkit.so"));
pub(crate) static AUDIT_BYTES: &[u8] =
    include_bytes!(concat!(env!("OUT_DIR"), "/libgpuprio_emulator_audit.so"));
/// The soname and the bytes of each stand-in for a library of NVIDIA's.
pub(crate) static STAND_INS: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/stand_ins.rs"));

/// The list in `variable`, with `entry` in front.
pub fn prepended(variable: &str, entry: impl AsRef<OsStr>) -> OsString {
    let mut list = entry.as_ref().to_owned();
    let rest = env::var_os(variable).unwrap_or_default();
    if !rest.is_empty() {
        list.push(":");
        list.push(rest);
    }
    list
}

/// The list in `variable`, with `entry` at its end.
pub fn appended(variable: &str, entry: impl AsRef<OsStr>) -> OsString {
    let mut list = env::var_os(variable).unwrap_or_default();
    if !list.is_empty() {
        list.push(":");
    }
    list.push(entry);
    list
}

fn installed() -> Option<PathBuf> {
    let exe = env::current_exe().unwrap_or_default();
    let bin = exe.parent().unwrap_or(&exe);
    let prefix = exe.ancestors().nth(2).unwrap_or(&exe);
    let multiarch = format!("lib/{}-linux-gnu", env::consts::ARCH);
    let search = env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
    let folders =
        env::split_paths(&search).chain([bin.into(), prefix.join("lib"), prefix.join(multiarch)]);
    folders.map(|folder| folder.join(INTERPOSER)).find(|file| fits_a_list(file) && file.is_file())
}

/// The installed interposer, or else a copy of ours.
pub fn interposer() -> Result<PathBuf> {
    if let Some(file) = installed() {
        return Ok(file);
    }
    let caches = [
        env::var_os("XDG_CACHE_HOME").map(PathBuf::from),
        env::home_dir().map(|home| home.join(".cache")),
        Some(env::temp_dir()),
    ];
    let mut caches = caches.into_iter().flatten().filter(|cache| fits_a_list(cache));
    caches.find_map(|cache| unpack(&cache).ok()).ok_or(Error::NoInterposer)
}

fn unpack(cache: &Path) -> io::Result<PathBuf> {
    let user = UserId::current();
    let mut hasher = DefaultHasher::new();
    INTERPOSER_BYTES.hash(&mut hasher);
    let folder = cache.join(format!("gpuprio-{user}-{:016x}", hasher.finish()));
    fs::DirBuilder::new().recursive(true).mode(0o755).create(&folder)?;
    // In a shared folder, somebody else may have made it first.
    let made = folder.symlink_metadata()?;
    if UserId(made.uid()) != user || made.mode() & 0o022 != 0 || !allows_code(&folder) {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    let path = folder.join(INTERPOSER);
    if !fs::read(&path).is_ok_and(|bytes| bytes == INTERPOSER_BYTES) {
        let mut file = tempfile::NamedTempFile::new_in(&folder)?;
        file.write_all(INTERPOSER_BYTES)?;
        file.persist(&path)?.set_permissions(Permissions::from_mode(0o644))?;
    }
    Ok(path)
}
