//! Words of memory that a stream waits for or writes.

use crate::ffi::Address;
use std::time::Duration;

/// How often a waiting stream looks at its word.
const POLL: Duration = Duration::from_micros(100);

#[derive(Clone, Copy)]
pub enum Word {
    Narrow(Address),
    Wide(Address),
}

#[derive(Clone, Copy)]
pub enum Condition {
    /// In cyclic order, so that a counter may wrap.
    AtLeast,
    Equal,
    And,
    Nor,
}

impl Word {
    pub fn start(self) -> usize {
        let (Self::Narrow(address) | Self::Wide(address)) = self;
        address.get()
    }

    pub fn size(self) -> usize {
        match self {
            Self::Narrow(_) => 4,
            Self::Wide(_) => 8,
        }
    }

    pub fn write(self, value: u64) {
        match self {
            Self::Narrow(address) => address.store_u32(value as u32),
            Self::Wide(address) => address.store_u64(value),
        }
    }

    fn meets(self, condition: Condition, value: u64) -> bool {
        let (found, mask) = match self {
            Self::Narrow(address) => (address.load_u32().into(), u32::MAX.into()),
            Self::Wide(address) => (address.load_u64(), u64::MAX),
        };
        match condition {
            Condition::AtLeast => found.wrapping_sub(value) & mask <= mask / 2,
            Condition::Equal => found == value,
            Condition::And => found & value != 0,
            Condition::Nor => !(found | value) & mask != 0,
        }
    }

    pub fn wait_until(self, condition: Condition, value: u64) {
        while !self.meets(condition, value) {
            std::thread::sleep(POLL);
        }
    }
}
