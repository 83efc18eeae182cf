//! Whether the process has a module whose calls do not come through us.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

static HAS_MODULE: AtomicBool = AtomicBool::new(false);

/// Such a module can launch, capture or destroy a stream unseen.
#[inline]
pub fn is_possible() -> bool {
    HAS_MODULE.load(SeqCst)
}

pub fn note_module() {
    HAS_MODULE.store(true, SeqCst);
}
