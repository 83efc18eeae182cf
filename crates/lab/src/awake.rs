//! Keeps cores from halting, as `idle=poll` does. On a virtual machine, a core that has halted
//! can take milliseconds to wake.

use gpuprio_linux::{Cores, Scheduling, ThreadId, pin_to};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// A thread on each core, which runs only while that has nothing else to do. Dropping this
/// ends them.
pub struct AwakeCores {
    is_over: Arc<AtomicBool>,
}

fn spin(core: usize, is_over: &AtomicBool) {
    let is_harmless = Scheduling::idle().apply(ThreadId::CALLER).is_ok();
    if !is_harmless || pin_to(ThreadId::CALLER, core).is_err() {
        return;
    }
    while !is_over.load(Relaxed) {
        std::hint::spin_loop();
    }
}

impl AwakeCores {
    /// For all cores that the caller may use.
    pub fn keep() -> Self {
        let is_over = Arc::<AtomicBool>::default();
        for core in Cores::of(ThreadId::CALLER).unwrap_or_default().iter() {
            let is_over = Arc::clone(&is_over);
            std::thread::spawn(move || spin(core, &is_over));
        }
        Self { is_over }
    }
}

impl Drop for AwakeCores {
    fn drop(&mut self) {
        self.is_over.store(true, Relaxed);
    }
}
