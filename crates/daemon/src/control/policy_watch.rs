//! `--watch`: reloads when the policy's files change.

use super::{Daemon, reload};
use crate::sys;
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// An editor and kubelet both take several steps to replace a file.
const SETTLING: Duration = Duration::from_millis(100);

pub struct PolicyWatch {
    changes: Inotify,
    folder: PathBuf,
}

impl PolicyWatch {
    /// It is made before the policy is read, so that no change is missed.
    pub fn new(policy: &Path) -> io::Result<Self> {
        let mut folder = std::path::absolute(policy)?;
        folder.pop();
        let changes = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC)?;
        let watch = Self { changes, folder };
        watch.follow_folders()?;
        Ok(watch)
    }

    /// kubelet changes a ConfigMap by renaming a link in its folder.
    fn follow_folders(&self) -> io::Result<()> {
        let events = AddWatchFlags::IN_CLOSE_WRITE
            | AddWatchFlags::IN_MOVE
            | AddWatchFlags::IN_CREATE
            | AddWatchFlags::IN_DELETE
            | AddWatchFlags::IN_ATTRIB;
        self.changes.add_watch(&self.folder, events)?;
        match self.changes.add_watch(&self.folder.join("rules.d"), events) {
            Ok(_) | Err(nix::Error::ENOENT) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    pub async fn serve(&self, daemon: &Daemon) -> io::Result<()> {
        let news = sys::watch(self.changes.as_fd())?;
        loop {
            news.readable().await?.clear_ready();
            tokio::time::sleep(SETTLING).await;
            let mut has_changed = false;
            while self.changes.read_events().is_ok() {
                has_changed = true;
            }
            if let Err(error) = self.follow_folders() {
                tracing::warn!("cannot watch {:?}: {error}", self.folder);
            }
            if has_changed {
                reload::unasked(daemon).await;
            }
        }
    }
}
