//! Messages on standard error, if `GPUPRIO_LOG` asks for them.

use crate::sys;
use gpuprio_core::Plain;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

const UNDECIDED: u8 = 0;
const WANTED: u8 = 1;
const UNWANTED: u8 = 2;

/// Reads the environment only at first: the watcher must not race a host's `setenv`.
pub fn is_wanted() -> bool {
    static DECISION: AtomicU8 = AtomicU8::new(UNDECIDED);
    if DECISION.load(Relaxed) == UNDECIDED {
        let level = sys::variable("GPUPRIO_LOG");
        let is_wanted = level.is_some_and(|level| level != "0" && level != "off");
        DECISION.store(if is_wanted { WANTED } else { UNWANTED }, Relaxed);
    }
    DECISION.load(Relaxed) == WANTED
}

pub fn log(message: std::fmt::Arguments<'_>) {
    if is_wanted() {
        let text = message.to_string();
        let line = format!("libgpuprio[{}]: {}\n", std::process::id(), Plain(&text));
        sys::write(2, line.as_bytes());
    }
}
