//! Descriptors for processes, with the errors that the rest of this crate has.

use crate::ThreadId;
use gpuprio_core::Pid;
use nix::errno::Errno;
use rustix::process::{self, PidfdFlags, PidfdGetfdFlags, Signal};
use std::os::fd::{BorrowedFd, OwnedFd, RawFd};

fn errno(error: rustix::io::Errno) -> Errno {
    Errno::from_raw(error.raw_os_error())
}

fn open_with(id: i32, flags: PidfdFlags) -> nix::Result<OwnedFd> {
    let id = process::Pid::from_raw(id.max(0)).ok_or(Errno::EINVAL)?;
    process::pidfd_open(id, flags).map_err(errno)
}

pub fn open(process: Pid) -> nix::Result<OwnedFd> {
    open_with(process.0, PidfdFlags::empty())
}

/// Linux has this from 6.9 on.
pub fn open_thread(thread: ThreadId) -> nix::Result<OwnedFd> {
    open_with(thread.0, PidfdFlags::from_bits_retain(libc::PIDFD_THREAD))
}

pub fn copy_descriptor(process: BorrowedFd<'_>, number: RawFd) -> nix::Result<OwnedFd> {
    process::pidfd_getfd(process, number, PidfdGetfdFlags::empty()).map_err(errno)
}

pub fn kill(process: BorrowedFd<'_>) -> nix::Result<()> {
    process::pidfd_send_signal(process, Signal::KILL).map_err(errno)
}
