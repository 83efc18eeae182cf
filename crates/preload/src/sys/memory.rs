//! Memory that a child does not inherit. It is never unmapped.

use gpuprio_shared::{PAGE_SIZE, Page};
use libc::{MAP_ANONYMOUS, MAP_FIXED, MAP_PRIVATE, MAP_SHARED, PROT_READ, PROT_WRITE, c_void};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU8, Ordering};

fn private_memory(size: usize) -> Option<*mut c_void> {
    let access = PROT_READ | PROT_WRITE;
    let flags = MAP_PRIVATE | MAP_ANONYMOUS;
    // SAFETY: a new mapping at an address that the kernel picks.
    let address = unsafe { libc::mmap(std::ptr::null_mut(), size, access, flags, -1, 0) };
    (address != libc::MAP_FAILED).then_some(address)
}

/// A one that every child reads as zero, even after a raw `clone`.
pub fn flag_lost_in_children() -> Option<&'static AtomicU8> {
    let address = private_memory(1)?;
    // SAFETY: the page is ours for good, and only this atomic uses it.
    let flag = unsafe {
        libc::madvise(address, 1, libc::MADV_WIPEONFORK);
        AtomicU8::from_ptr(address.cast())
    };
    flag.store(1, Ordering::Relaxed);
    Some(flag)
}

/// The page keeps its address, whichever daemon shares it.
pub struct SharedPage {
    page: &'static Page,
}

impl SharedPage {
    pub fn new() -> Option<Self> {
        let address = private_memory(PAGE_SIZE)?;
        // SAFETY: the mapping is ours for good, and any bits are a valid `Page`.
        let page = unsafe { &*address.cast() };
        Some(Self { page })
    }

    #[inline]
    pub fn get(&self) -> &Page {
        self.page
    }

    pub fn replace(&self, memfd: BorrowedFd<'_>) -> io::Result<()> {
        let address = std::ptr::from_ref(self.page).cast_mut().cast();
        let access = PROT_READ | PROT_WRITE;
        // SAFETY: this swaps our own page in one step, which its atomics see as a write.
        unsafe {
            if libc::mmap(address, PAGE_SIZE, access, MAP_SHARED | MAP_FIXED, memfd.as_raw_fd(), 0)
                != address
            {
                return Err(io::Error::last_os_error());
            }
            libc::madvise(address, PAGE_SIZE, libc::MADV_DONTFORK);
        }
        Ok(())
    }
}
