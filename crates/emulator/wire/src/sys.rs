//! The clock, and sleeping on shared memory.

use rustix::thread::futex;
use rustix::time::{ClockId, Timespec, clock_gettime};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// `CLOCK_MONOTONIC`, in nanoseconds.
pub fn now() -> u64 {
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// Wakes threads of any process that maps it.
#[repr(C)]
#[derive(Debug, Default)]
pub struct Signal {
    count: AtomicU32,
    sleepers: AtomicU32,
}

impl Signal {
    /// Wakes all sleepers. With none, it makes no system call.
    pub fn raise(&self) {
        self.count.fetch_add(1, SeqCst);
        if self.sleepers.load(SeqCst) != 0 {
            let _ = futex::wake(&self.count, futex::Flags::empty(), i32::MAX as u32);
        }
    }

    /// Sleeps until the signal is raised or `limit` passes, unless `ready`.
    pub fn sleep_unless(&self, limit: Duration, ready: impl FnOnce() -> bool) {
        self.sleepers.fetch_add(1, SeqCst);
        let seen = self.count.load(SeqCst);
        if !ready() {
            let limit = Timespec::try_from(limit).ok();
            let _ = futex::wait(&self.count, futex::Flags::empty(), seen, limit.as_ref());
        }
        self.sleepers.fetch_sub(1, SeqCst);
    }
}
