//! The fourth promise: a verdict is true. These tests look at every real-time thread on the
//! machine, so they have a program of their own and run one at a time.

#[path = "../e2e/lab/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the end-to-end tests use the rest")]
mod lab;

mod differential;
mod load;
mod robots;
mod verify;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// No other test runs until this is dropped.
fn alone() -> MutexGuard<'static, ()> {
    static MACHINE: Mutex<()> = Mutex::new(());
    MACHINE.lock().unwrap_or_else(PoisonError::into_inner)
}
