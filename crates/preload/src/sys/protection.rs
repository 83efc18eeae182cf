//! Writing to what the loader has made read-only. Nothing is ever made executable.

use libc::{PROT_READ, PROT_WRITE, c_int};
use std::ops::Range;

pub fn page_start(address: usize) -> usize {
    // SAFETY: the call takes no pointer.
    address & !(unsafe { libc::getauxval(libc::AT_PAGESZ) } as usize - 1)
}

unsafe fn protect(bytes: Range<usize>, access: c_int) -> bool {
    let start = page_start(bytes.start);
    // SAFETY: the caller answers for the pages.
    unsafe { libc::mprotect(start as _, bytes.end - start, access) == 0 }
}

/// Returns whether the kernel has allowed it.
///
/// # Safety
/// The pages around these bytes hold no code.
pub unsafe fn make_writable(bytes: Range<usize>) -> bool {
    // SAFETY: the pages stay readable.
    unsafe { protect(bytes, PROT_READ | PROT_WRITE) }
}

/// # Safety
/// The pages around these bytes hold no code, and nobody writes to them.
pub unsafe fn make_read_only(bytes: Range<usize>) {
    // SAFETY: the pages stay readable.
    unsafe { protect(bytes, PROT_READ) };
}
