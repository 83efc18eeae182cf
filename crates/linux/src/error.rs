//! Why something could not be learnt about a process.

use std::io;
use std::path::PathBuf;

/// The result of looking at a process.
pub type Result<T> = std::result::Result<T, Error>;

/// "It is gone" is an answer. "I could not look" is none, and calls for another try.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The whole process has ended.
    #[error("the process has ended")]
    ProcessEnded,
    /// The thread has ended. Its process may live on.
    #[error("the thread has ended")]
    ThreadEnded,
    /// The thread is in the middle of `exec` or of its end, or is the kernel's own.
    #[error("the process has no program")]
    NoProgram,
    /// The process could not be opened, for a lack of descriptors for example.
    #[error("cannot open the process: {0}")]
    Open(nix::Error),
    /// A file of procfs could not be read.
    #[error("cannot read {path:?}: {cause}")]
    Unreadable {
        /// The file.
        path: PathBuf,
        /// What the kernel said.
        cause: io::Error,
    },
    /// This file of procfs does not have its documented form.
    #[error("procfs gives a `{0}` that makes no sense")]
    Malformed(&'static str),
}

impl Error {
    /// Whether the thread or the process is gone.
    pub fn is_gone(&self) -> bool {
        matches!(self, Self::ProcessEnded | Self::ThreadEnded)
    }

    /// Whether the caller lacks the right to look, so that another try is useless.
    pub fn is_denied(&self) -> bool {
        let Self::Unreadable { cause, .. } = self else { return false };
        cause.kind() == io::ErrorKind::PermissionDenied
    }

    /// The error of a file or link that exists as long as its thread does.
    pub(crate) fn of_thread_file(path: impl Into<PathBuf>, cause: io::Error) -> Self {
        match cause.raw_os_error() {
            Some(libc::ENOENT | libc::ESRCH) => Self::ThreadEnded,
            _ => Self::Unreadable { path: path.into(), cause },
        }
    }
}
