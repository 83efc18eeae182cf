//! How many of the threads that have used CUDA are alive. While one is, the watcher
//! cannot be what keeps the process alive.

use crate::sys::{self, ThreadEndHook};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

pub struct HostThreads {
    alive: AtomicUsize,
    hook: Option<ThreadEndHook>,
}

impl HostThreads {
    /// Each thread that has been counted calls `at_end`, which must call [`Self::remove`].
    pub fn new(at_end: sys::AtThreadEnd) -> Self {
        Self { alive: 0.into(), hook: ThreadEndHook::new(at_end) }
    }

    pub fn add_current(&self) {
        if self.hook.as_ref().is_some_and(ThreadEndHook::arm) {
            self.alive.fetch_add(1, SeqCst);
        }
    }

    pub fn remove(&self) {
        self.alive.fetch_sub(1, SeqCst);
    }

    pub fn any_is_alive(&self) -> bool {
        self.alive.load(SeqCst) > 0
    }
}
