//! System calls that nix does not wrap.
#![allow(unsafe_code)]

use crate::ThreadId;
use gpuprio_policy::Pid;
use nix::errno::Errno;
use serde::{Deserialize, Serialize};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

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

fn new_descriptor(result: libc::c_long) -> nix::Result<OwnedFd> {
    let number = Errno::result(result)? as RawFd;
    // SAFETY: the callers pass what a call that makes a descriptor has just returned.
    Ok(unsafe { OwnedFd::from_raw_fd(number) })
}

pub fn pidfd_open(process: Pid) -> nix::Result<OwnedFd> {
    // SAFETY: the call takes no pointer.
    new_descriptor(unsafe { libc::syscall(libc::SYS_pidfd_open, process.0, 0) })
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
