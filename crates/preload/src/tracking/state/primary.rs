//! What has been seen of the calls that keep a device's primary context alive.

use crate::driver::{Device, Handle};

#[derive(Default)]
pub struct Primary {
    device: Device,
    /// What the last retain returned.
    context: Handle,
    /// The driver's own count is at least this.
    pub references: u32,
    pub retains_under_way: u32,
    pub releases_under_way: u32,
}

impl Primary {
    /// Its handle, if it is known to be alive.
    pub fn context(&self) -> Option<Handle> {
        (self.references > 0).then_some(self.context)
    }

    pub fn note_retained(&mut self, context: Handle) {
        self.context = context;
        self.references = self.references.saturating_add(1);
    }
}

#[derive(Default)]
pub struct Primaries(Vec<Primary>);

impl Primaries {
    pub fn of(&mut self, device: Device) -> &mut Primary {
        let known = self.0.iter().position(|primary| primary.device == device);
        let index = known.unwrap_or(self.0.len());
        if known.is_none() {
            self.0.push(Primary { device, ..Primary::default() });
        }
        &mut self.0[index]
    }
}
