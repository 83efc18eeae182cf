//! How values are stored in the page's words.

use gpuprio_core::Claim;
use std::time::Duration;

/// It is never `u64::MAX`.
pub fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX).min(u64::MAX - 1)
}

/// Zero is `None`.
pub fn priority_byte(priority: Option<u8>) -> u8 {
    priority.map_or(0, |priority| priority.saturating_add(1))
}

pub fn priority_in(byte: u8) -> Option<u8> {
    byte.checked_sub(1)
}

pub fn claim_word(claim: Claim) -> u64 {
    let deadline = claim.deadline.map_or(0, nanos).min(u64::MAX >> 8);
    deadline << 8 | u64::from(priority_byte(claim.priority))
}

pub fn claim_in(word: u64) -> Claim {
    let deadline = Some(Duration::from_nanos(word >> 8)).filter(|deadline| !deadline.is_zero());
    Claim { priority: priority_in(word as u8), deadline }
}
