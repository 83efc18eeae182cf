//! System calls that nix does not wrap.
#![allow(unsafe_code)]

use crate::ThreadId;
use nix::errno::Errno;
use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};
use serde::{Deserialize, Serialize};
use std::io;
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
