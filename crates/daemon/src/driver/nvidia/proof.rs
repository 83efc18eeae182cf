//! The notes that `selftest` leaves when it has seen a running kernel stop and resume. Each
//! is a file for one GPU, and holds for one version of the driver.

use gpuprio_linux::UserId;
use gpuprio_protocol::{Uuid, state_dir};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

const PREFIX: &str = "selftest-";
const SUFFIX: &str = ".json";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    pub driver: String,
    /// The kernel stopped only when the runlist was restarted.
    pub needs_restart: bool,
}

/// By the UUID of their GPU.
pub type Proofs = BTreeMap<String, Proof>;

fn path(gpu: Uuid) -> PathBuf {
    state_dir().join(format!("{PREFIX}{gpu}{SUFFIX}"))
}

fn read(path: &Path) -> Option<(String, Proof)> {
    let gpu = path.file_name()?.to_str()?.strip_prefix(PREFIX)?.strip_suffix(SUFFIX)?;
    let file = path.symlink_metadata().ok()?;
    let owner = UserId(file.uid());
    let is_trusted = file.is_file() && (owner.is_root() || owner == UserId::current());
    let text = is_trusted.then(|| fs::read(path))?.ok()?;
    Some((gpu.into(), serde_json::from_slice(&text).ok()?))
}

pub fn for_driver(version: &str) -> Proofs {
    let files = state_dir().read_dir().into_iter().flatten().flatten();
    files.filter_map(|file| read(&file.path())).filter(|(_, it)| it.driver == version).collect()
}

pub fn write(gpu: Uuid, proof: &Proof) -> io::Result<()> {
    let path = path(gpu);
    let draft = path.with_extension("new");
    fs::create_dir_all(state_dir())?;
    fs::write(&draft, serde_json::to_string(proof)? + "\n")?;
    fs::set_permissions(&draft, Permissions::from_mode(0o644))?;
    fs::rename(draft, path)
}

pub fn remove(gpu: Uuid) -> io::Result<()> {
    match fs::remove_file(path(gpu)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
    }
}
