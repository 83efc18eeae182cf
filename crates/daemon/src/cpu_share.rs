//! A limit on the CPU time of work that others can cause.

use gpuprio_core::Time;
use std::time::Duration;

/// One part in `parts` of a core, after a burst.
#[derive(Clone, Copy)]
pub struct CpuShare {
    parts: u32,
    burst: Duration,
    /// When the time that was used will have been paid for.
    paid_at: Time,
}

impl CpuShare {
    pub const fn new(parts: u32, burst: Duration) -> Self {
        Self { parts, burst, paid_at: Time::ZERO }
    }

    pub fn charge(&mut self, now: Time, used: Duration) {
        self.paid_at = self.paid_at.max(now) + self.parts * used;
    }

    pub fn is_in_debt(&self, now: Time) -> bool {
        self.paid_at > now
    }

    /// How long to wait before more work.
    pub fn rest(&self, now: Time) -> Duration {
        self.paid_at.saturating_sub(now + self.parts * self.burst)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_past_the_burst_is_paid_for_with_rest() {
        let ms = Duration::from_millis;
        let mut share = CpuShare::new(10, ms(50));
        share.charge(ms(1000), ms(50));
        assert_eq!(share.rest(ms(1000)), ms(0));
        share.charge(ms(1000), ms(3));
        assert_eq!(share.rest(ms(1010)), ms(20));
        assert!(share.is_in_debt(ms(1529)) && !share.is_in_debt(ms(1530)));
    }
}
