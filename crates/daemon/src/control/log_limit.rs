//! Keeps one kind of message from flooding the log.

use gpuprio_core::{Pid, Time};
use std::time::Duration;

/// A process is in the log at most once in this time.
const INTERVAL: Duration = Duration::from_secs(10);
/// At most this many are, in that time.
const MOST_PROCESSES: usize = 16;

/// Who was logged in the last interval, and when.
#[derive(Default)]
pub struct LogLimit(Vec<(Option<Pid>, Time)>);

impl LogLimit {
    /// Without a process, the message is about everybody.
    pub fn allows(&mut self, pid: Option<Pid>, now: Time) -> bool {
        self.0.retain(|(_, time)| now - *time < INTERVAL);
        let is_new = self.0.iter().all(|(other, _)| *other != pid);
        let allows = is_new && self.0.len() < MOST_PROCESSES;
        if allows {
            self.0.push((pid, now));
        }
        allows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_has_each_process_once_in_an_interval_and_not_too_many() {
        let mut limit = LogLimit::default();
        let mut may_log = |pid, seconds| limit.allows(Some(Pid(pid)), Time::from_secs(seconds));
        assert!(may_log(1, 0) && !may_log(1, 9) && may_log(1, 10));
        assert_eq!((2..100).filter(|pid| may_log(*pid, 10)).count(), MOST_PROCESSES - 1);
    }
}
