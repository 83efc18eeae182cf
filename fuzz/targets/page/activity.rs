//! Stands in for the daemon's activity source: the same page, in memory that is not shared.

use gpuprio_protocol::{Annex, Page};
use nix::sys::eventfd::EventFd;
use std::cell::UnsafeCell;
use std::os::fd::{AsFd, BorrowedFd};

pub struct ActivitySource {
    page: UnsafeCell<Page>,
    annex: Option<UnsafeCell<Annex>>,
    doorbell: EventFd,
}

impl ActivitySource {
    pub fn new(has_annex: bool) -> Self {
        Self {
            page: UnsafeCell::default(),
            annex: has_annex.then(UnsafeCell::default),
            doorbell: EventFd::new().expect("an eventfd"),
        }
    }

    pub fn annex(&self) -> Option<&Annex> {
        // SAFETY: as in `page`.
        self.annex.as_ref().map(|annex| unsafe { &*annex.get() })
    }

    pub fn page(&self) -> &Page {
        // SAFETY: only `scribble` writes other than through this reference.
        unsafe { &*self.page.get() }
    }

    pub fn doorbell(&self) -> BorrowedFd<'_> {
        self.doorbell.as_fd()
    }

    /// Writes into the page as a client can.
    pub fn scribble(&self, offset: usize, bytes: &[u8]) {
        write(&self.page, offset, bytes);
    }

    pub fn scribble_in_annex(&self, offset: usize, bytes: &[u8]) {
        if let Some(annex) = &self.annex {
            write(annex, offset, bytes);
        }
    }
}

/// What falls behind the fields of `shared` is lost.
fn write<T>(shared: &UnsafeCell<T>, offset: usize, bytes: &[u8]) {
    for (at, byte) in (offset..size_of::<T>()).zip(bytes) {
        // SAFETY: `at` is inside, and every value is valid. There is one thread,
        // which keeps no reference to it from one step to the next.
        unsafe { shared.get().cast::<u8>().add(at).write(*byte) };
    }
}

impl PartialEq for ActivitySource {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}
