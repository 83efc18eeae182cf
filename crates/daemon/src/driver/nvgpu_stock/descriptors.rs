//! Copies of other processes' TSG descriptors.

use crate::driver::{ContextId, Handle, Search};
use crate::workers::{DroppedByWorker, giving_way};
use gpuprio_ioctl_sys::TSG_NODE;
use gpuprio_linux::{Process, Thread, ThreadState};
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
    #[error("its main thread has ended, so this kernel cannot copy its new TSGs' descriptors")]
    MainThreadEnded,
}

/// The copies that are held of one process.
pub struct Descriptors {
    /// Closing the last descriptor of a TSG tears it down.
    copies: DroppedByWorker<Vec<OwnedFd>>,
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

fn is_tsg_at(thread: Thread<'_>, number: RawFd) -> Result<bool, Error> {
    Ok(thread.descriptor_target(number)?.is_some_and(|target| is_tsg(&target)))
}

/// Those of `numbers` that are TSGs'.
fn tsgs_among(thread: Thread<'_>, numbers: &[RawFd]) -> Result<Vec<RawFd>, Error> {
    let mut found = Vec::new();
    for number in giving_way(numbers) {
        if is_tsg_at(thread, *number)? {
            found.push(*number);
        }
    }
    Ok(found)
}

pub fn tsg_numbers(thread: Thread<'_>) -> Result<Vec<RawFd>, Error> {
    tsgs_among(thread, &thread.descriptors()?)
}

pub fn copy(thread: Thread<'_>, numbers: &[RawFd]) -> Result<Vec<OwnedFd>, Error> {
    let mut copies = Vec::new();
    for number in numbers {
        let copy = match thread.copy_descriptor(*number) {
            Err(Errno::EBADF) => continue,
            Err(Errno::EINVAL) => return Err(Error::MainThreadEnded),
            other => other?,
        };
        // The process may have put another file under that number meanwhile.
        if gpuprio_linux::descriptors::target(&copy).is_ok_and(|target| is_tsg(&target)) {
            copies.push(copy);
        }
    }
    Ok(copies)
}

/// Follows the process, and so lets go of the TSGs that it has closed. All of its
/// descriptors are read only if something has changed or is missing.
pub fn search(
    process: &Process,
    tsgs: &[ContextId],
    known: Option<&Handle>,
) -> Result<Search, Error> {
    let thread = process.living_thread()?;
    let before = known.and_then(Descriptors::behind).filter(|before| before.tsgs == tsgs);
    if let Some(before) = before
        && before.copies.len() >= tsgs.len()
        && tsgs_among(thread, &before.numbers)? == before.numbers
    {
        return Ok(Search { handle: known.cloned(), is_partial: false });
    }
    let mut numbers = tsg_numbers(thread)?;
    numbers.truncate(COPIES_PER_TSG * tsgs.len());
    if let Some(before) = before
        && before.numbers == numbers
        && before.copies.len() == numbers.len()
    {
        return Ok(Search { handle: known.cloned(), is_partial: true });
    }
    let copies = copy(thread, &numbers)?;
    let is_partial = copies.len() < tsgs.len();
    // A thread that has ended meanwhile shows no descriptors, though its process has them.
    if is_partial && thread.stat()?.state == ThreadState::Ending {
        return Err(gpuprio_linux::Error::ThreadEnded.into());
    }
    if copies.is_empty() {
        return Ok(Search { handle: None, is_partial });
    }
    let copies = DroppedByWorker::new(copies);
    let handle = Arc::new(Descriptors { copies, tsgs: tsgs.into(), numbers });
    Ok(Search { handle: Some(handle), is_partial })
}
