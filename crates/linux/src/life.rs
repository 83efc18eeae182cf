//! What ties a [`Process`](crate::Process) to one process, and tells of its end.

use crate::thread::words_after;
use crate::{Error, Result, Scheduling, ThreadId};
use gpuprio_core::Pid;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, kill};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::time::Duration;

/// How much of a `status` is read: at first, and if the process has so many groups.
const STATUS_SIZES: [usize; 2] = [4 << 10, 1 << 20];

#[derive(Debug)]
pub(crate) enum Life {
    Pidfd(OwnedFd),
    /// For sandboxes without pidfds. An open file of procfs does not follow its pid to a later
    /// owner either. Unlike `stat`, this one does not wait for an `exec`.
    Status(File),
}

/// The first word of the line with this label.
fn word_in(status: &File, label: &str) -> io::Result<String> {
    for size in STATUS_SIZES {
        let mut bytes = vec![0; size];
        let length = status.read_at(&mut bytes, 0)?;
        if length < size {
            let text = String::from_utf8_lossy(&bytes[..length]);
            return Ok(words_after(&text, label).next().unwrap_or_default().into());
        }
    }
    Err(io::ErrorKind::FileTooLarge.into())
}

fn open_status(pid: Pid) -> Result<File> {
    // Nothing is looked up for a process that is gone; see `Process::look_up`.
    if Scheduling::of(ThreadId::main_of(pid)) == Err(Errno::ESRCH) {
        return Err(Error::ProcessEnded);
    }
    let path = format!("/proc/{pid}/status");
    match File::open(&path).and_then(|status| Ok((word_in(&status, "Tgid:")?, status))) {
        Ok((process, status)) if process == pid.to_string() => Ok(status),
        // The id is a thread's by now.
        Ok(_) => Err(Error::ProcessEnded),
        Err(cause) if is_gone(&cause) => Err(Error::ProcessEnded),
        Err(cause) => Err(Error::Unreadable { path: path.into(), cause }),
    }
}

fn is_gone(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ESRCH))
}

/// A main thread that has ended before the others is a zombie too.
fn is_zombie(status: &File) -> io::Result<bool> {
    let state = word_in(status, "State:")?;
    Ok(["Z", "X"].contains(&&*state) && ["0", "1"].contains(&&*word_in(status, "Threads:")?))
}

impl Life {
    pub fn of(pid: Pid) -> Result<Self> {
        match crate::pidfd::open(pid) {
            Ok(pidfd) => Ok(Self::Pidfd(pidfd)),
            // With the last two, the id is a thread's by now.
            Err(Errno::ESRCH | Errno::EINVAL | Errno::ENOENT) => Err(Error::ProcessEnded),
            // The call itself checks no rights, so only a filter says EPERM.
            Err(Errno::ENOSYS | Errno::EPERM) => open_status(pid).map(Self::Status),
            Err(other) => Err(Error::Open(other)),
        }
    }

    pub fn pidfd(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Pidfd(pidfd) => Some(pidfd.as_fd()),
            Self::Status(_) => None,
        }
    }

    pub fn ends_within(&self, milliseconds: u16) -> bool {
        match self {
            Self::Pidfd(pidfd) => {
                poll(&mut [PollFd::new(pidfd.as_fd(), PollFlags::POLLIN)], milliseconds) == Ok(1)
            }
            Self::Status(status) => {
                std::thread::sleep(Duration::from_millis(milliseconds.into()));
                is_zombie(status).unwrap_or_else(|error| is_gone(&error))
            }
        }
    }

    /// Without a pidfd, the pid would have to change hands between two calls for this to err.
    pub fn kill(&self, pid: Pid) -> nix::Result<()> {
        match self.pidfd().map_or(Err(Errno::ENOSYS), crate::pidfd::kill) {
            Err(Errno::ENOSYS | Errno::EPERM) if !self.ends_within(0) => {
                kill(nix::unistd::Pid::from_raw(pid.0), Signal::SIGKILL)
            }
            Err(Errno::ENOSYS) => Err(Errno::ESRCH),
            other => other,
        }
    }
}
