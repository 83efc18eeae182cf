//! System calls that nix does not wrap safely.
#![allow(unsafe_code)]

use gpuprio_linux::ThreadId;
use gpuprio_shared::{PAGE_SIZE, Page};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use nix::sys::signal::{
    SaFlags, SigAction, SigEvent, SigHandler, SigSet, SigevNotify, Signal, sigaction,
};
use nix::sys::timer::{Expiration, Timer, TimerSetTimeFlags};
use nix::time::ClockId;
use rustix::thread::futex;
use std::ffi::c_void;
use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::NonNull;
use std::sync::Once;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;
use tokio::io::unix::AsyncFd;

/// How long [`impatiently`] lets one wait last.
const PATIENCE: Duration = Duration::from_micros(200);

/// Lets a task wait until `fd` is readable.
pub fn watch(fd: BorrowedFd<'_>) -> io::Result<AsyncFd<BorrowedFd<'_>>> {
    // SAFETY: the borrow keeps the descriptor open for as long as it is registered.
    Ok(unsafe { AsyncFd::register_with_interest(fd, tokio::io::Interest::READABLE) }?)
}

pub fn futex_wake_all(word: &AtomicU32) {
    let _ = futex::wake(word, futex::Flags::empty(), i32::MAX as u32);
}

extern "C" fn ignore_signal(_: libc::c_int) {}

/// Does `work` under a shower of signals, so that every wait in it that a signal
/// can end is short. Closing a socket with `SO_LINGER` is such a wait.
pub fn impatiently<T>(work: impl FnOnce() -> T) -> T {
    static HANDLER: Once = Once::new();
    HANDLER.call_once(|| {
        let handler = SigHandler::Handler(ignore_signal);
        let action = SigAction::new(handler, SaFlags::empty(), SigSet::empty());
        // SAFETY: the handler does nothing, and nothing else in the daemon uses this signal.
        let _ = unsafe { sigaction(Signal::SIGURG, &action) };
    });
    let thread_id = ThreadId::current().0;
    let notify = SigevNotify::SigevThreadId { signal: Signal::SIGURG, thread_id, si_value: 0 };
    // Without a timer, the work only takes longer.
    let mut timer = Timer::new(ClockId::CLOCK_MONOTONIC, SigEvent::new(notify));
    if let Ok(timer) = &mut timer {
        let _ = timer.set(Expiration::Interval(PATIENCE.into()), TimerSetTimeFlags::empty());
    }
    work()
}

/// A shared mapping of the start of a file.
struct Mapping {
    address: NonNull<c_void>,
    size: NonZeroUsize,
}

// SAFETY: the mapping belongs to no thread, and is used only as atomics.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    fn new(file: impl AsFd, size: NonZeroUsize) -> nix::Result<Self> {
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: a new mapping at an address that the kernel picks.
        let address = unsafe { mmap(None, size, access, MapFlags::MAP_SHARED, file, 0) }?;
        // SAFETY: that mapping. Without the right to lock it, it is merely pageable.
        let _ = unsafe { nix::sys::mman::mlock(address, size.get()) };
        Ok(Self { address, size })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping from `new`, which nothing borrows any more.
        let _ = unsafe { munmap(self.address, self.size.get()) };
    }
}

/// A client's page in our address space.
pub struct MappedPage(Mapping);

impl MappedPage {
    /// The caller has made sure that the file holds a page and cannot shrink.
    pub fn new(memfd: impl AsFd) -> nix::Result<Self> {
        Mapping::new(memfd, const { NonZeroUsize::new(PAGE_SIZE).unwrap() }).map(Self)
    }

    pub fn get(&self) -> &Page {
        // SAFETY: the mapping lives as long as `self`, and any bits are a valid `Page`.
        unsafe { self.0.address.cast().as_ref() }
    }
}

/// A file of `COUNT` words, in our address space.
pub struct MappedWords<const COUNT: usize>(Mapping);

impl<const COUNT: usize> MappedWords<COUNT> {
    /// The caller has made sure that the file is that long, and that nobody else can shorten it.
    pub fn new(file: impl AsFd) -> nix::Result<Self> {
        Mapping::new(file, const { NonZeroUsize::new(size_of::<[u64; COUNT]>()).unwrap() })
            .map(Self)
    }

    pub fn get(&self) -> &[AtomicU64; COUNT] {
        // SAFETY: the mapping lives as long as `self`, and any bits are valid words.
        unsafe { self.0.address.cast().as_ref() }
    }
}
