//! Copies of a process's descriptors of the control node. A client answers only through the
//! open file that made it, and a copy is that same file.

use super::{cards, rm};
use crate::workers::{DroppedByWorker, giving_way};
use gpuprio_ioctl_sys::nvidia::{CONTROL_DEVICE, CONTROL_NODE};
use gpuprio_linux::Thread;
use nix::errno::Errno;
use nix::sys::stat::{SFlag, fstat, major, minor};
use std::os::fd::{AsFd, OwnedFd, RawFd};

/// CUDA opens the node again for each mapping of host memory. Its clients are in the first.
const MOST_FILES: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot find its descriptors: {0}")]
    Find(#[from] gpuprio_linux::Error),
    #[error("cannot copy its descriptors: {0}")]
    Copy(#[from] Errno),
    #[error("its main thread has ended, so this kernel cannot copy its descriptors")]
    MainThreadEnded,
    #[error(transparent)]
    Call(#[from] rm::Error),
}

pub struct BorrowedFile {
    /// The number under which the process has it.
    pub number: RawFd,
    /// If the process has ended, closing this frees all of its GPU memory.
    copy: DroppedByWorker<OwnedFd>,
}

/// In a container the node has another path, so its device number counts. An emulation's
/// node has none, and is known by its path.
fn is_control_node(file: &OwnedFd) -> bool {
    let Ok(target) = gpuprio_linux::descriptors::target(file) else { return false };
    let is_device = || {
        fstat(file).is_ok_and(|status| {
            let kind = SFlag::from_bits_truncate(status.st_mode) & SFlag::S_IFMT;
            kind == SFlag::S_IFCHR
                && (major(status.st_rdev), minor(status.st_rdev)) == CONTROL_DEVICE
        })
    };
    let own = cards::control_path();
    // Asking a file on somebody else's FUSE mount for its status could take for ever.
    if target.starts_with("/dev") {
        is_device()
    } else {
        own.canonicalize().is_ok_and(|own| own == target)
    }
}

/// Whether the descriptor's path has the node's name.
pub fn names_control_node(thread: Thread<'_>, number: RawFd) -> gpuprio_linux::Result<bool> {
    Ok(thread.descriptor_target(number)?.is_some_and(|target| target.ends_with(CONTROL_NODE)))
}

impl BorrowedFile {
    /// `None` if the process has something else under that number, or nothing.
    pub fn copy(thread: Thread<'_>, number: RawFd) -> Result<Option<Self>, Error> {
        if !names_control_node(thread, number)? {
            return Ok(None);
        }
        let copy = match thread.copy_descriptor(number) {
            Err(Errno::EBADF) => return Ok(None),
            Err(Errno::EINVAL) => return Err(Error::MainThreadEnded),
            other => DroppedByWorker::new(other?),
        };
        Ok(is_control_node(&copy).then_some(Self { number, copy }))
    }

    pub fn all_of(thread: Thread<'_>) -> Result<Vec<Self>, Error> {
        let mut files = Vec::new();
        for number in giving_way(thread.descriptors()?) {
            files.extend(Self::copy(thread, number)?);
            if files.len() == MOST_FILES {
                break;
            }
        }
        Ok(files)
    }

    pub fn client(&self, handle: u32) -> rm::Client<'_> {
        rm::Client { file: self.copy.as_fd(), handle }
    }
}
