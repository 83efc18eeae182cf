//! How the watcher sleeps without a timer, and misses no segment.
//!
//! It says that it sleeps, and then looks for work. A launch publishes its work,
//! and then looks whether it sleeps. Each has a full fence between its two steps.

use super::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use super::atomic::{AtomicU32, fence};

/// The value of the futex while the watcher sleeps.
pub const ASLEEP: u32 = 1;

#[derive(Default)]
pub struct Wakeup(AtomicU32);

impl Wakeup {
    /// `wait` sleeps while the word is [`ASLEEP`]. Both it and this may return early.
    pub fn sleep(&self, has_work: impl FnOnce() -> bool, wait: impl FnOnce(&AtomicU32)) {
        self.0.swap(ASLEEP, Relaxed);
        fence(SeqCst);
        if !has_work() {
            wait(&self.0);
        }
        self.0.swap(0, Acquire);
    }

    /// Called after there is work.
    pub fn wake(&self, wake: impl FnOnce(&AtomicU32)) {
        fence(SeqCst);
        if self.0.load(Relaxed) == ASLEEP && self.0.swap(0, Release) == ASLEEP {
            wake(&self.0);
        }
    }
}
