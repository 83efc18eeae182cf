//! How long each segment of one process takes, and whether it misses its deadline. This
//! goes by the client's own times, so one that lies only falsifies its own figures.

use gpuprio_core::{SLOTS, Time};
use gpuprio_policy::Urgency;
use gpuprio_shared::Activity;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OutcomeKind {
    /// Its work has ended, and no more has followed within `linger`.
    Ended,
    /// It was not done when it was due.
    Missed,
}

/// What has become of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub kind: OutcomeKind,
    pub urgency: Urgency,
    pub start: Time,
    /// When it ended, or when it was due.
    pub end: Time,
}

#[derive(Clone, Copy)]
struct Segment {
    urgency: Urgency,
    start: Time,
    end: Option<Time>,
    has_missed: bool,
    has_ended: bool,
}

impl Segment {
    fn due(&self) -> Option<Time> {
        if self.has_missed {
            return None;
        }
        Some(self.start.saturating_add(self.urgency.deadline?))
    }

    fn outcome(&self, kind: OutcomeKind, end: Time) -> Outcome {
        Outcome { kind, urgency: self.urgency, start: self.start, end }
    }

    fn judge(&mut self, now: Time, report: &mut impl FnMut(Outcome)) {
        let is_late = |due: &Time| self.end.map_or(now >= *due, |end| end > *due);
        if let Some(due) = self.due().filter(is_late) {
            self.has_missed = true;
            report(self.outcome(OutcomeKind::Missed, due));
        }
    }

    fn finish(&mut self, end: Time, report: &mut impl FnMut(Outcome)) {
        if !std::mem::replace(&mut self.has_ended, true) {
            report(self.outcome(OutcomeKind::Ended, end.max(self.start)));
        }
    }
}

pub struct ResponseMeter {
    /// What ended before this time is not counted.
    since: Time,
    pub linger: Duration,
    /// The last of each slot.
    segments: [Option<Segment>; SLOTS],
}

impl ResponseMeter {
    pub fn new(now: Time, linger: Duration) -> Self {
        Self { since: now, linger, segments: [None; SLOTS] }
    }

    /// Takes what one slot says at `now`.
    pub fn observe(
        &mut self,
        slot: usize,
        urgency: Urgency,
        (start, activity): (Time, Activity),
        now: Time,
        mut report: impl FnMut(Outcome),
    ) {
        let end = match activity {
            Activity::Busy => None,
            // What is open came from the poller, before the interposer had joined.
            Activity::IdleSince(end) if end < self.since => return self.segments[slot] = None,
            Activity::IdleSince(end) if end < start => return,
            Activity::IdleSince(end) => Some(end.min(now)),
        };
        let place = &mut self.segments[slot];
        if let Some(mut last) = place.take_if(|last| last.start != start) {
            let latest_end = start.min(now).saturating_sub(self.linger);
            last.finish(last.end.unwrap_or(latest_end), &mut report);
        }
        let new = Segment { urgency, start, end, has_missed: false, has_ended: false };
        let segment = place.get_or_insert(new);
        segment.end = end;
        if !segment.has_ended || end.is_none() {
            segment.urgency = urgency;
        }
        segment.judge(now, &mut report);
        if let Some(end) = end.filter(|end| *end + self.linger <= now) {
            segment.finish(end, &mut report);
        }
    }

    /// When the slots must be read again, even if nothing rings.
    pub fn next_check(&self, now: Time) -> Option<Time> {
        let check = |segment: &Segment| match segment.end {
            None => segment.due(),
            Some(end) => (!segment.has_ended).then(|| end + self.linger),
        };
        self.segments.iter().flatten().filter_map(check).filter(|time| *time > now).min()
    }
}

#[cfg(test)]
mod tests {
    use super::OutcomeKind::{Ended, Missed};
    use super::*;

    /// Each reading has its time, the segment's start and its end, all in milliseconds. The
    /// deadline is 30 ms, and `linger` 2 ms.
    fn outcomes(readings: &[(u64, u64, Option<u64>)]) -> Vec<(OutcomeKind, u128, u128)> {
        let ms = Time::from_millis;
        let mut meter = ResponseMeter::new(ms(10), ms(2));
        let urgency = Urgency { deadline: Some(ms(30)), ..Urgency::default() };
        let mut found = Vec::new();
        for (now, start, end) in readings {
            let activity = end.map_or(Activity::Busy, |end| Activity::IdleSince(ms(end)));
            meter.observe(0, urgency, (ms(*start), activity), ms(*now), |outcome| {
                found.push((outcome.kind, outcome.start.as_millis(), outcome.end.as_millis()));
            });
        }
        found
    }

    #[test]
    fn a_segment_misses_once_and_as_soon_as_it_is_due() {
        let late = [(10, 10, None), (39, 10, None), (40, 10, None), (99, 10, None)];
        assert_eq!(outcomes(&late[..2]), []);
        assert_eq!(outcomes(&late[..3]), [(Missed, 10, 40)]);
        let ended = [&late[..], &[(200, 10, Some(150)), (300, 10, Some(150))]].concat();
        assert_eq!(outcomes(&ended), [(Missed, 10, 40), (Ended, 10, 150)]);
    }

    #[test]
    fn only_the_end_of_the_work_counts_however_late_it_is_read() {
        assert_eq!(outcomes(&[(10, 10, None), (90, 10, Some(40))]), [(Ended, 10, 40)]);
        assert_eq!(outcomes(&[(90, 10, Some(41))]), [(Missed, 10, 40), (Ended, 10, 41)]);
    }

    #[test]
    fn work_within_linger_continues_a_segment() {
        let readings = [(20, 10, Some(20)), (22, 10, None), (47, 10, Some(45))];
        assert_eq!(outcomes(&readings), [(Missed, 10, 40), (Ended, 10, 45)]);
    }

    #[test]
    fn an_old_or_half_written_segment_is_not_counted() {
        assert_eq!(outcomes(&[(10, 1, Some(5)), (50, 50, Some(15))]), []);
        assert_eq!(outcomes(&[(10, 10, None), (11, 0, Some(0)), (90, 90, None)]), []);
    }
}
