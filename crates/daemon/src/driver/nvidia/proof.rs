//! The notes that `selftest` leaves when it has seen a running kernel stop and resume. Each
//! is a file for one GPU, and holds for one version of the driver.

use super::cards::is_shortage;
use gpuprio_core::{Uuid, state_dir};
use gpuprio_linux::UserId;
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

/// `None` for a file that is no proof.
fn read(path: &Path) -> io::Result<Option<(String, Proof)>> {
    let name = path.file_name().and_then(|name| name.to_str());
    let Some(gpu) = name.and_then(|name| name.strip_prefix(PREFIX)?.strip_suffix(SUFFIX)) else {
        return Ok(None);
    };
    let file = path.symlink_metadata()?;
    let owner = UserId(file.uid());
    if !file.is_file() || !(owner.is_root() || owner == UserId::current()) {
        return Ok(None);
    }
    Ok(serde_json::from_slice(&fs::read(path)?).ok().map(|proof| (gpu.into(), proof)))
}

/// It fails only for a shortage, which says nothing about what there is.
pub fn for_driver(version: &str) -> io::Result<Proofs> {
    let files = match state_dir().read_dir() {
        Err(error) if is_shortage(&error) => return Err(error),
        other => other.into_iter().flatten().flatten(),
    };
    let mut proofs = Proofs::new();
    for file in files {
        match read(&file.path()) {
            Ok(found) => proofs.extend(found.filter(|(_, proof)| proof.driver == version)),
            Err(error) if is_shortage(&error) => return Err(error),
            Err(_) => {}
        }
    }
    Ok(proofs)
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

pub fn remove_all() -> io::Result<()> {
    for file in state_dir().read_dir().into_iter().flatten().flatten() {
        if let Ok(Some(_)) = read(&file.path()) {
            fs::remove_file(file.path())?;
        }
    }
    Ok(())
}
