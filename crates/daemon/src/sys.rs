//! System calls that nix does not wrap safely.
#![allow(unsafe_code)]

use gpuprio_protocol::{PAGE_SIZE, Page};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use std::io::{self, IoSliceMut};
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::ptr::NonNull;
use std::sync::atomic::AtomicU32;
use tokio::io::unix::AsyncFd;

/// The most descriptors that one message can carry.
const SCM_MAX_FD: usize = 253;

/// Lets a task wait until `fd` is readable.
pub fn watch(fd: BorrowedFd<'_>) -> io::Result<AsyncFd<BorrowedFd<'_>>> {
    // SAFETY: the borrow keeps the descriptor open for as long as it is registered.
    Ok(unsafe { AsyncFd::register_with_interest(fd, tokio::io::Interest::READABLE) }?)
}

pub fn futex_wake_all(word: &AtomicU32) {
    // SAFETY: the kernel only uses the address as a key.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, i32::MAX) };
}

/// Reads from a socket, and adds the descriptors that come along to `fds`.
pub fn receive(socket: impl AsFd, buffer: &mut [u8], fds: &mut Vec<OwnedFd>) -> io::Result<usize> {
    let mut data = [IoSliceMut::new(buffer)];
    let mut room = nix::cmsg_space!([RawFd; SCM_MAX_FD]);
    let flags = MsgFlags::MSG_CMSG_CLOEXEC;
    let message = recvmsg::<()>(socket.as_fd().as_raw_fd(), &mut data, Some(&mut room), flags)?;
    for control in message.cmsgs()? {
        if let ControlMessageOwned::ScmRights(received) = control {
            // SAFETY: the kernel has just made these descriptors for us.
            fds.extend(received.into_iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }));
        }
    }
    Ok(message.bytes)
}

/// A client's page, in our address space.
pub struct MappedPage(NonNull<Page>);

// SAFETY: a `Page` is atomics, and the mapping belongs to no thread.
unsafe impl Send for MappedPage {}
// SAFETY: as above.
unsafe impl Sync for MappedPage {}

impl MappedPage {
    /// The caller has made sure that the file holds a page and cannot shrink.
    pub fn new(memfd: impl AsFd) -> nix::Result<Self> {
        let size = const { NonZeroUsize::new(PAGE_SIZE).unwrap() };
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: a new mapping at an address that the kernel picks.
        let address = unsafe { mmap(None, size, access, MapFlags::MAP_SHARED, memfd, 0) }?;
        // SAFETY: that mapping. Without the right to lock it, it is merely pageable.
        let _ = unsafe { nix::sys::mman::mlock(address, PAGE_SIZE) };
        Ok(Self(address.cast()))
    }

    pub fn get(&self) -> &Page {
        // SAFETY: the mapping lives as long as `self`, and any bits are a valid `Page`.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for MappedPage {
    fn drop(&mut self) {
        // SAFETY: the mapping from `new`, which nothing borrows any more.
        let _ = unsafe { munmap(self.0.cast(), PAGE_SIZE) };
    }
}
