//! Reads one client's history of segments.

use super::burst_reader::BurstReader;
use crate::activity::ActivitySource;
use gpuprio_api::follow::{Span, Track};
use gpuprio_core::Time;
use gpuprio_linux::clock::{self, nanos};
use std::sync::Arc;
use std::time::Duration;

/// A client may take this long to write that its segment goes on after all.
const SETTLING: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct SegmentReader {
    source: Option<Arc<ActivitySource>>,
    pub linger: Duration,
    /// How many of the source's segments are dealt with. `None` before the first look.
    known: Option<u64>,
    /// The end of the last of those. No later one begins before it, whatever the page says.
    last_end: Time,
    /// Since when the source has been written no more.
    ended: Option<Time>,
    bursts: Option<BurstReader>,
}

impl SegmentReader {
    pub fn follow(&mut self, source: Option<&Arc<ActivitySource>>) {
        if source.is_none() {
            // The old source is kept, for the segments that are yet to be read.
            self.ended.get_or_insert_with(clock::now);
        } else if source != self.source.as_ref() {
            self.source = source.cloned();
            self.known = None;
            self.last_end = Time::ZERO;
            self.ended = None;
        }
    }

    /// What has happened until the next look is of no interest.
    pub fn rest(&mut self) {
        self.known = None;
        self.bursts = None;
    }

    pub fn read_bursts(&mut self, is_wanted: bool, now: Time, track: &mut Track) {
        let source = if is_wanted { self.source.as_ref() } else { None };
        self.bursts.take_if(|runs| source.is_none_or(|source| !runs.reads(source)));
        match &mut self.bursts {
            Some(runs) => runs.read(nanos(now), track),
            None => self.bursts = source.map(BurstReader::start),
        }
    }

    /// The new segments, and how many were overwritten unread.
    pub fn read(&mut self, since: Time, now: Time) -> (Vec<Span>, u64) {
        let history = self.source.as_ref().map(|source| &source.page().history);
        let found = history.and_then(|h| h.after(self.known.unwrap_or(0))).unwrap_or_default();
        let (Some(&(first, _)), Some(&(last, _))) = (found.first(), found.last()) else {
            return (Vec::new(), 0);
        };
        let is_first_look = self.known.is_none();
        let lost = self.known.map_or(0, |known| (first - 1 - known).min(u32::MAX.into()));
        let mut spans = Vec::new();
        for (number, segment) in found {
            let end = segment.end.or(self.ended).unwrap_or(now).min(now);
            let mut span = Span::new(nanos(segment.start.max(self.last_end)), nanos(end));
            span.open =
                number == last && self.ended.is_none() && end + self.linger + SETTLING > now;
            span.pauses = nanos(segment.pauses).min(span.length());
            span.launches = segment.launches;
            span.explicit = segment.explicit;
            self.known = Some(number - u64::from(span.open));
            if !span.open {
                self.last_end = self.last_end.max(end);
            }
            // A page that has just been sent holds only the last segment.
            if !segment.start.is_zero() && (!is_first_look || span.open || end >= since) {
                spans.push(span);
            }
        }
        (spans, lost)
    }
}
