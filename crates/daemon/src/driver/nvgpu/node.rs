//! nvgpu's `sched` node, which lists the TSGs.

use super::ioctl::{self, Listing};
use gpuprio_ioctl_sys::{
    COMPUTE_PREEMPT_CILP, COMPUTE_PREEMPT_CTA, COMPUTE_PREEMPT_WFI, SCHED_NODE, SchedEvent,
};
use gpuprio_linux::machine;
use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// How long a daemon that has just died may take to let go of the node.
const BUSY_PATIENCE: Duration = Duration::from_secs(1);

/// Why the node cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use {0:?}: {1}")]
    Unusable(PathBuf, io::Error),
    #[error("another program has {0:?} open")]
    Busy(PathBuf),
    #[error("the daemon must run in the host's pid namespace")]
    PidNamespace,
}

/// The driver holds a mutex from open to close, so the main thread does both.
pub struct SchedNode(File);

impl SchedNode {
    pub fn open() -> Result<Self, Error> {
        let path = gpuprio_protocol::device_dir().join(SCHED_NODE);
        let start = Instant::now();
        let node = loop {
            match Self::try_open(&path) {
                Ok(node) => break node,
                Err(error) if error.kind() != io::ErrorKind::ResourceBusy => {
                    return Err(Error::Unusable(path, error));
                }
                Err(_) if start.elapsed() > BUSY_PATIENCE => return Err(Error::Busy(path)),
                Err(_) => std::thread::sleep(Duration::from_millis(10)),
            }
        };
        // A kernel driver would take our pids for others, and park the holder.
        let in_kernel = node.0.metadata().is_ok_and(|file| file.file_type().is_char_device());
        if in_kernel && machine::is_in_pid_namespace() {
            return Err(Error::PidNamespace);
        }
        Ok(node)
    }

    fn try_open(path: &Path) -> io::Result<Self> {
        let file =
            OpenOptions::new().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(path)?;
        ioctl::list_tsgs(&file, Listing::Open)?;
        Ok(Self(file))
    }

    /// Clears the event that a TSG was opened, if there is one.
    pub fn take_event(&self) {
        let _ = (&self.0).read(&mut [0; size_of::<SchedEvent>()]);
    }

    /// The coarsest mode among `tsgs`. User space sets it after it opens them.
    pub fn preemption(&self, tsgs: &[u32]) -> Option<&'static str> {
        let described = tsgs.iter().filter_map(|tsg| ioctl::describe_tsg(self, *tsg).ok());
        let modes = described.map(|tsg| tsg.compute_preempt_mode);
        match modes.filter(|mode| *mode != 0).min()? {
            COMPUTE_PREEMPT_WFI => Some("wfi"),
            COMPUTE_PREEMPT_CTA => Some("cta"),
            COMPUTE_PREEMPT_CILP => Some("cilp"),
            _ => None,
        }
    }
}

impl AsFd for SchedNode {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
