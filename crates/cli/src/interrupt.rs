//! The signals that ask a command to finish.

use anyhow::Result;
use nix::sys::signal::{SigSet, Signal};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// `timeout` sends its one signal twice within this time, to the process and to its group.
const SAME_REQUEST: Duration = Duration::from_millis(200);

/// Whether the user wants the command to finish. Asking twice ends it at once.
#[derive(Clone, Default)]
pub struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    /// Must be called before any thread is started.
    pub fn catch() -> Result<Self> {
        let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
        signals.thread_block()?;
        let interrupt = Self::default();
        let flag = Arc::clone(&interrupt.0);
        let mut first = None;
        std::thread::spawn(move || {
            while let Ok(signal) = signals.wait() {
                flag.store(true, Relaxed);
                if first.get_or_insert_with(Instant::now).elapsed() > SAME_REQUEST {
                    gpuprio_lab::die_of(signal);
                }
            }
        });
        Ok(interrupt)
    }

    pub fn has_come(&self) -> bool {
        self.0.load(Relaxed)
    }
}
