//! A client whose question to the driver gets no answer cannot tell when its work ends.
//! After a while it counts as idle, until the answer comes or it opens a new segment.

use gpuprio_core::Time;
use std::time::Duration;

/// Work that ends within this time of its launch stays protected even so.
const PATIENCE: Duration = Duration::from_millis(20);
/// How often the page of a busy client is read, since a question does not ring.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);
/// The same while it is stuck.
const RECOVERY_INTERVAL: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct OpenQuery {
    /// Its number, and when that was first seen.
    seen: Option<(u64, Time)>,
    stuck_since: Option<Time>,
    /// How many have got stuck.
    pub stuck_count: u64,
}

impl OpenQuery {
    /// Takes what the page says now. Returns since when the client counts as idle, if so.
    pub fn observe(&mut self, number: Option<u64>, now: Time) -> Option<Time> {
        match self.seen {
            Some((known, since)) if Some(known) == number => {
                if self.stuck_since.is_none() && now >= since + PATIENCE {
                    self.stuck_since = Some(now);
                    self.stuck_count += 1;
                }
            }
            _ => {
                self.seen = number.map(|number| (number, now));
                self.stuck_since = None;
            }
        }
        self.stuck_since
    }

    /// When to read the page of a client that says that it is busy.
    pub fn next_check(&self, now: Time) -> Time {
        now + if self.stuck_since.is_some() { RECOVERY_INTERVAL } else { CHECK_INTERVAL }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_question_that_lasts_makes_a_client_idle() {
        let at = Time::from_millis;
        let mut query = OpenQuery::default();
        for (number, time) in [(Some(1), 0), (Some(2), 30), (None, 60), (Some(2), 90)] {
            assert_eq!(query.observe(number, at(time)), None);
        }
        assert_eq!(query.observe(Some(2), at(109)), None);
        assert_eq!(query.observe(Some(2), at(110)), Some(at(110)));
        assert_eq!(query.observe(Some(2), at(200)), Some(at(110)));
        assert_eq!(query.observe(Some(3), at(201)), None);
        assert_eq!(query.stuck_count, 1);
    }
}
