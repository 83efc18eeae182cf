//! nvgpu's `power` node. The other nodes appear when the GPU is first powered on.

use nix::errno::Errno;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

pub struct PowerNode {
    has_had_power: AtomicBool,
}

impl PowerNode {
    pub fn new(is_cold: bool) -> Self {
        Self { has_had_power: (!is_cold).into() }
    }

    pub fn has_had_power(&self) -> bool {
        self.has_had_power.load(SeqCst)
    }

    /// Powering off is accepted, and changes nothing.
    pub fn write(&self, text: &[u8]) -> Result<(), Errno> {
        match text {
            b"1" | b"1\n" => self.has_had_power.store(true, SeqCst),
            b"0" | b"0\n" => {}
            _ => return Err(Errno::EINVAL),
        }
        Ok(())
    }
}
