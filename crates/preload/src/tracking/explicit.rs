//! How deeply explicit segments are nested.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

/// A pid above the depth, so that a child starts from zero.
static DEPTH: AtomicU64 = AtomicU64::new(0);

fn depth_of(pid: u32, word: u64) -> u32 {
    if word >> 32 == pid.into() { word as u32 } else { 0 }
}

pub fn is_open(pid: u32) -> bool {
    depth_of(pid, DEPTH.load(SeqCst)) > 0
}

pub fn nest(pid: u32, step: i32) {
    let nested = |word| {
        let depth = depth_of(pid, word).saturating_add_signed(step);
        Some(u64::from(pid) << 32 | u64::from(depth))
    };
    let _ = DEPTH.fetch_update(SeqCst, SeqCst, nested);
}
