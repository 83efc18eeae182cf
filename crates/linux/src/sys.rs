//! System calls that nix does not wrap.
#![allow(unsafe_code)]

use crate::ThreadId;
use gpuprio_policy::Pid;
use nix::errno::Errno;
use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};
use serde::{Deserialize, Serialize};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::thread::JoinHandleExt;
use std::path::Path;
use std::thread::JoinHandle;

/// The first version of the kernel's `struct sched_attr`.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    /// Zero, which the kernel takes for this version's size.
    #[serde(skip)]
    pub size: u32,
    pub policy: u32,
    pub flags: u64,
    pub nice: i32,
    pub priority: u32,
    pub runtime: u64,
    pub deadline: u64,
    pub period: u64,
}

impl Attributes {
    pub const ZERO: Self = Self {
        size: 0,
        policy: 0,
        flags: 0,
        nice: 0,
        priority: 0,
        runtime: 0,
        deadline: 0,
        period: 0,
    };
}

pub fn get_attributes(thread: ThreadId) -> nix::Result<Attributes> {
    let mut attributes = Attributes::ZERO;
    let size = size_of::<Attributes>();
    // SAFETY: the kernel writes at most `size` bytes, and any bits are valid there.
    let status =
        unsafe { libc::syscall(libc::SYS_sched_getattr, thread.0, &raw mut attributes, size, 0) };
    Errno::result(status)?;
    Ok(Attributes { size: 0, ..attributes })
}

pub fn set_attributes(thread: ThreadId, mut attributes: Attributes) -> nix::Result<()> {
    // SAFETY: the struct is whole. The kernel may write its `size`, and nothing else.
    let status =
        unsafe { libc::syscall(libc::SYS_sched_setattr, thread.0, &raw mut attributes, 0) };
    Errno::result(status).map(drop)
}

/// Runs a thread of ours under SCHED_FIFO, which what it starts does not inherit.
pub fn set_fifo_of(thread: &JoinHandle<()>, priority: u8) -> bool {
    let policy = libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK;
    let parameter = libc::sched_param { sched_priority: priority.into() };
    // SAFETY: the handle keeps the id valid, and the parameter is valid to read.
    unsafe { libc::pthread_setschedparam(thread.as_pthread_t(), policy, &parameter) == 0 }
}

/// The device and inode of what `path` leads to. No file server is asked.
pub fn file_id(path: &Path) -> io::Result<[u64; 2]> {
    let file = statx(CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::INO)?;
    Ok([makedev(file.stx_dev_major, file.stx_dev_minor), file.stx_ino])
}

fn new_descriptor(result: libc::c_long) -> nix::Result<OwnedFd> {
    let number = Errno::result(result)? as RawFd;
    // SAFETY: the callers pass what a call that makes a descriptor has just returned.
    Ok(unsafe { OwnedFd::from_raw_fd(number) })
}

pub fn pidfd_open(process: Pid) -> nix::Result<OwnedFd> {
    // SAFETY: the call takes no pointer.
    new_descriptor(unsafe { libc::syscall(libc::SYS_pidfd_open, process.0, 0) })
}

/// Linux has this from 6.9 on.
pub fn pidfd_open_thread(thread: ThreadId) -> nix::Result<OwnedFd> {
    // SAFETY: the call takes no pointer.
    new_descriptor(unsafe { libc::syscall(libc::SYS_pidfd_open, thread.0, libc::PIDFD_THREAD) })
}

pub fn pidfd_getfd(process: BorrowedFd<'_>, number: RawFd) -> nix::Result<OwnedFd> {
    // SAFETY: the call takes no pointer.
    new_descriptor(unsafe { libc::syscall(libc::SYS_pidfd_getfd, process.as_raw_fd(), number, 0) })
}

pub fn pidfd_kill(process: BorrowedFd<'_>) -> nix::Result<()> {
    let no_info = std::ptr::null::<libc::siginfo_t>();
    let process = process.as_raw_fd();
    // SAFETY: the one pointer may be null.
    let status =
        unsafe { libc::syscall(libc::SYS_pidfd_send_signal, process, libc::SIGKILL, no_info, 0) };
    Errno::result(status).map(drop)
}
