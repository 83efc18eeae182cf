//! A test's files, and its turn on the machine.

use super::build::scratch_file;
use super::succeed;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;

/// A folder that every user can read, and the right to the machine: tests with
/// real-time threads must not run beside each other.
pub struct Room {
    folder: TempDir,
    _turn: File,
}

impl Room {
    #[expect(clippy::new_without_default, reason = "it waits for its turn")]
    pub fn new() -> Self {
        assert!(nix::unistd::geteuid().is_root(), "these tests need root; use tests/run");
        let _turn = File::create(scratch_file("turn")).unwrap();
        _turn.lock().unwrap();
        let folder = tempfile::Builder::new().prefix("gpuprio-test-").tempdir_in("/tmp").unwrap();
        fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
        Self { folder, _turn }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    /// An empty folder whose name begins with `prefix`.
    pub fn new_folder(&self, prefix: &str) -> PathBuf {
        tempfile::Builder::new().prefix(prefix).tempdir_in(&self.folder).unwrap().keep()
    }

    /// A copy that every user can run, wherever the checkout is.
    pub fn adopt(&self, file: impl AsRef<Path>, name: &str) -> PathBuf {
        let path = self.path(name);
        if !path.exists() {
            // By a child, so that no other thread's fork keeps it open for writing.
            succeed(Command::new("install").arg("-D").arg(file.as_ref()).arg(&path));
        }
        path
    }
}
