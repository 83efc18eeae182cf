//! nvgpu's `sched` node, which lists the TSGs.

use super::ioctl::{self, Listing};
use gpuprio_ioctl_sys::{POWER_NODE, ParkArgs, SCHED_NODE, SchedEvent};
use gpuprio_linux::machine;
use nix::errno::Errno;
use std::fs::{File, Metadata, OpenOptions};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// How long a daemon that has just died may take to let go of the node.
const BUSY_PATIENCE: Duration = Duration::from_secs(1);
/// How long the node may take to appear once the GPU has power.
const POWER_PATIENCE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(10);

/// Why the node cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use {0:?}: there is no such GPU, or the driver nvgpu is not loaded")]
    NoDriver(PathBuf),
    #[error("the GPU has never had power, and writing 1 to {0:?} fails: {1}")]
    NoPower(PathBuf, io::Error),
    #[error("cannot use {0:?}: {1}")]
    Unusable(PathBuf, io::Error),
    #[error("another program has {0:?} open")]
    Busy(PathBuf),
    #[error("the daemon must run in the host's pid namespace")]
    PidNamespace,
}

pub struct SchedNode {
    file: File,
    path: PathBuf,
    identity: (u64, u64),
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

/// The driver makes its other nodes when the GPU is first powered on.
fn power_on(sched: &Path) -> Result<(), Error> {
    let power = sched.with_file_name(POWER_NODE);
    let written = OpenOptions::new().write(true).open(&power).and_then(|mut it| it.write_all(b"1"));
    match written {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return Err(Error::NoDriver(sched.into()));
        }
        Err(error) => return Err(Error::NoPower(power, error)),
        Ok(()) => {}
    }
    let start = Instant::now();
    while !sched.exists() && start.elapsed() < POWER_PATIENCE {
        std::thread::sleep(RETRY);
    }
    Ok(())
}

impl SchedNode {
    pub fn open() -> Result<Self, Error> {
        let path = gpuprio_core::device_dir().join(SCHED_NODE);
        if path.try_exists().is_ok_and(|exists| !exists) {
            power_on(&path)?;
        }
        let start = Instant::now();
        let (file, status) = loop {
            match Self::try_open(&path) {
                Ok(opened) => break opened,
                Err(error) if error.kind() != io::ErrorKind::ResourceBusy => {
                    return Err(Error::Unusable(path, error));
                }
                Err(_) if start.elapsed() > BUSY_PATIENCE => return Err(Error::Busy(path)),
                Err(_) => std::thread::sleep(RETRY),
            }
        };
        // A kernel driver would take our pids for others, and park the holder.
        if status.file_type().is_char_device() && machine::is_in_pid_namespace() {
            return Err(Error::PidNamespace);
        }
        Ok(Self { file, path, identity: identity(&status) })
    }

    fn try_open(path: &Path) -> io::Result<(File, Metadata)> {
        let file =
            OpenOptions::new().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(path)?;
        ioctl::list_tsgs(&file, Listing::Open)?;
        let status = file.metadata()?;
        Ok((file, status))
    }

    /// Whether the driver has let go of the GPU since the node was opened.
    pub fn is_gone(&self) -> bool {
        match self.path.metadata() {
            Ok(current) => identity(&current) != self.identity,
            Err(error) => error.kind() == io::ErrorKind::NotFound,
        }
    }

    /// Zero for the stock driver. It unparks everybody, so it is for a start.
    pub fn patch_revision(&self) -> u32 {
        let has_no_patch = || matches!(self.probe_patch(), Err(Errno::EINVAL | Errno::ENOTTY));
        ioctl::patch_revision(self).unwrap_or_else(|_| if has_no_patch() { 0 } else { 1 })
    }

    /// Tries the patch's ioctl, and parks nobody.
    pub fn probe_patch(&self) -> nix::Result<()> {
        ioctl::park(self, &ParkArgs::NOBODY)
    }

    /// Clears the event that a TSG was opened, if there is one.
    pub fn take_event(&self) {
        let _ = (&self.file).read(&mut [0; size_of::<SchedEvent>()]);
    }
}

impl AsFd for SchedNode {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}
