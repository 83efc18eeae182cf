//! Copies of other processes' TSG descriptors.

use crate::driver::{ContextId, Handle, Search};
use gpuprio_ioctl_sys::TSG_NODE;
use gpuprio_linux::{Process, Thread};
use nix::errno::Errno;
use std::os::fd::{OwnedFd, RawFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

/// A process has no more TSGs than the driver, but any number of duplicates.
const COPIES_PER_TSG: usize = 4;

/// `None` if this machine has no nvgpu.
pub static NODE: LazyLock<Option<PathBuf>> =
    LazyLock::new(|| gpuprio_protocol::device_dir().join(TSG_NODE).canonicalize().ok());

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot find its TSGs' descriptors: {0}")]
    Find(#[from] gpuprio_linux::Error),
    #[error("cannot copy its TSGs' descriptors: {0}")]
    Copy(#[from] Errno),
}

/// The copies that are held of one process.
pub struct Descriptors {
    copies: Vec<OwnedFd>,
    /// Its TSGs when they were made. A copy keeps its TSG's id in use, so a new
    /// TSG under an old number changes these.
    tsgs: Vec<ContextId>,
    /// The numbers that the process had for them.
    numbers: Vec<RawFd>,
}

impl Descriptors {
    pub fn behind(handle: &Handle) -> Option<&Self> {
        handle.downcast_ref()
    }

    pub fn copies(&self) -> &[OwnedFd] {
        &self.copies
    }
}

/// Whether a descriptor that leads to `target` is a TSG's. The same ioctl
/// numbers mean something else to a terminal.
fn is_tsg(target: &Path) -> bool {
    let name = target.to_string_lossy();
    NODE.as_deref() == Some(target)
        || name == "/dev/nvhost-tsg-gpu"
        || name.strip_prefix("anon_inode:nvgpu-").is_some_and(|rest| rest.contains("-tsg"))
}

pub fn tsg_numbers(thread: Thread<'_>) -> Result<Vec<RawFd>, Error> {
    let mut numbers = Vec::new();
    for number in thread.descriptors()? {
        if thread.descriptor_target(number)?.is_some_and(|target| is_tsg(&target)) {
            numbers.push(number);
        }
    }
    Ok(numbers)
}

pub fn copy(process: &Process, numbers: &[RawFd]) -> Result<Vec<OwnedFd>, Error> {
    let mut copies = Vec::new();
    for number in numbers {
        let copy = match process.copy_descriptor(*number) {
            Err(Errno::EBADF) => continue,
            other => other?,
        };
        // The process may have put another file under that number meanwhile.
        if gpuprio_linux::descriptors::target(&copy).is_ok_and(|target| is_tsg(&target)) {
            copies.push(copy);
        }
    }
    Ok(copies)
}

/// Follows the process, and so lets go of the TSGs that it has closed.
pub fn search(
    process: &Process,
    tsgs: &[ContextId],
    known: Option<&Handle>,
) -> Result<Search, Error> {
    let mut numbers = tsg_numbers(process.main_thread())?;
    numbers.truncate(COPIES_PER_TSG * tsgs.len());
    let is_partial = numbers.len() < tsgs.len();
    let before = known.and_then(Descriptors::behind);
    if before.is_some_and(|before| before.tsgs == tsgs && before.numbers == numbers) {
        return Ok(Search { handle: known.cloned(), is_partial });
    }
    let copies = copy(process, &numbers)?;
    if copies.is_empty() {
        return Ok(Search { handle: None, is_partial });
    }
    let handle = Arc::new(Descriptors { copies, tsgs: tsgs.into(), numbers });
    Ok(Search { handle: Some(handle), is_partial })
}
