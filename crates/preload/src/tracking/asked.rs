//! The highest priority that any thread has asked for.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;

/// One more than that, or zero.
static HIGHEST: AtomicU8 = AtomicU8::new(0);

pub fn highest() -> Option<u8> {
    HIGHEST.load(SeqCst).checked_sub(1)
}

/// Returns whether it is the highest so far. It is at most 99.
pub fn note(priority: u8) -> bool {
    HIGHEST.fetch_max(priority + 1, SeqCst) <= priority
}
