//! A client that rings too often is muted for a while: the engine polls its page instead.

use gpuprio_core::Time;
use std::time::Duration;

/// So many rings are heard in each [`WINDOW`]. With the default `linger`, an honest client
/// rings at most 100 times.
const MOST_RINGS: u32 = 128;
const WINDOW: Duration = Duration::from_millis(10);
const MUTE_TIME: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct RingLimit {
    window_end: Time,
    rings: u32,
    mute_end: Time,
}

impl RingLimit {
    pub fn count_ring(&mut self, now: Time) {
        if now >= self.window_end {
            self.window_end = now + WINDOW;
            self.rings = 0;
        }
        self.rings += 1;
        if self.rings > MOST_RINGS {
            self.mute_end = now + MUTE_TIME;
        }
    }

    /// `None` unless the client is muted `now`.
    pub fn muted_until(&self, now: Time) -> Option<Time> {
        (now < self.mute_end).then_some(self.mute_end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_ring_too_many_within_a_window_mutes_for_a_while() {
        let ms = Duration::from_millis;
        let mut limit = RingLimit::default();
        for now in [ms(1), ms(11)] {
            for _ in 0..128 {
                limit.count_ring(now);
            }
            assert_eq!(limit.muted_until(now), None);
        }
        limit.count_ring(ms(20));
        assert_eq!(limit.muted_until(ms(119)), Some(ms(120)));
        assert_eq!(limit.muted_until(ms(120)), None);
    }
}
