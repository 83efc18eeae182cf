//! A client's last segments, for `top`, `trace` and `profile`. Scheduling never
//! reads them, so a client that lies here only falsifies its own figures.
//!
//! The version is odd during a write. A reader that finds it odd, or changed
//! afterwards, throws away what it has read. The writer never waits.

use super::atomic::Ordering::{Acquire, Relaxed, Release};
use super::atomic::{AtomicU64, fence};
use super::words::nanos;
use super::work::Activity;
use std::time::Duration;

/// How often a reader tries before it leaves the history for later.
const ATTEMPTS: usize = if cfg!(test) { 1 } else { 3 };
const EXPLICIT: u64 = 1 << 63;

/// GPU work with no pause as long as `linger`. Times are of `CLOCK_MONOTONIC`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Segment {
    /// Its first launch.
    pub start: Duration,
    /// When its work last ended. `None` while some is in flight.
    pub end: Option<Duration>,
    /// Its pauses, added up.
    pub pauses: Duration,
    /// Its launches, copies and fills, up to its last pause.
    pub launches: u64,
    /// The program marked it with `gpuprio.h`.
    pub explicit: bool,
}

impl Segment {
    /// For how long it has had work in flight.
    pub fn work(&self, now: Duration) -> Duration {
        self.end.unwrap_or(now).min(now).saturating_sub(self.start).saturating_sub(self.pauses)
    }
}

/// A client's own count of its segments.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SegmentCounter {
    count: u64,
    /// The work of all segments before the last.
    earlier: Duration,
    last: Segment,
}

impl SegmentCounter {
    /// How many segments have begun.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The first launch of the last segment.
    pub fn start(&self) -> Duration {
        self.last.start
    }

    /// Whether there is work in flight.
    pub fn activity(&self) -> Activity {
        match self.last.end {
            None if self.count > 0 => Activity::Busy,
            end => Activity::IdleSince(end.unwrap_or_default()),
        }
    }

    /// For how long there has been work in flight, over all segments.
    pub fn work(&self, now: Duration) -> Duration {
        if self.count == 0 { Duration::ZERO } else { self.earlier + self.last.work(now) }
    }

    /// Work begins. Within `linger` of the last, it belongs to the same segment.
    pub fn begin(&mut self, now: Duration, linger: Duration) {
        match self.last.end.map(|end| now.saturating_sub(end)) {
            Some(pause) if pause < linger => {
                self.last.end = None;
                self.last.pauses += pause;
            }
            _ => {
                let last = Segment { start: now, ..Segment::default() };
                *self = Self { count: self.count + 1, earlier: self.work(now), last };
            }
        }
    }

    /// The work has ended, after this many more launches.
    pub fn end(&mut self, now: Duration, launches: u64, explicit: bool) {
        self.last.end = Some(now);
        self.last.launches += launches;
        self.last.explicit |= explicit;
    }
}

/// The last `DEPTH` segments, which are numbered from one.
#[repr(C)]
#[derive(Debug)]
pub struct History<const DEPTH: usize> {
    version: AtomicU64,
    count: AtomicU64,
    earlier_ns: AtomicU64,
    entries: [[AtomicU64; 4]; DEPTH],
}

impl<const DEPTH: usize> Default for History<DEPTH> {
    fn default() -> Self {
        let entries = std::array::from_fn(|_| Default::default());
        Self { version: 0.into(), count: 0.into(), earlier_ns: 0.into(), entries }
    }
}

impl<const DEPTH: usize> History<DEPTH> {
    fn entry(&self, number: u64) -> &[AtomicU64; 4] {
        &self.entries[(number % DEPTH as u64) as usize]
    }

    /// Stores the last segment. Only one thread at a time may write.
    pub fn write(&self, counter: &SegmentCounter) {
        let version = self.version.load(Relaxed) | 1;
        self.version.store(version, Relaxed);
        fence(Release);
        let Segment { start, end, pauses, launches, explicit } = counter.last;
        let launches = launches.min(EXPLICIT - 1) | if explicit { EXPLICIT } else { 0 };
        let words = [nanos(start), end.map_or(0, nanos), nanos(pauses), launches];
        for (to, word) in self.entry(counter.count).iter().zip(words) {
            to.store(word, Relaxed);
        }
        self.count.store(counter.count, Relaxed);
        self.earlier_ns.store(nanos(counter.earlier), Relaxed);
        self.version.store(version.wrapping_add(1), Release);
    }

    fn segment(&self, number: u64) -> Segment {
        let [start, end, pauses, launches] = self.entry(number).each_ref().map(|w| w.load(Relaxed));
        Segment {
            start: Duration::from_nanos(start),
            end: (end != 0).then(|| Duration::from_nanos(end)),
            pauses: Duration::from_nanos(pauses),
            launches: launches & !EXPLICIT,
            explicit: launches & EXPLICIT != 0,
        }
    }

    fn read<T>(&self, copy: impl Fn(u64) -> T) -> Option<T> {
        (0..ATTEMPTS).find_map(|_| {
            let version = self.version.load(Acquire);
            let copied = copy(self.count.load(Relaxed));
            fence(Acquire);
            (version.is_multiple_of(2) && self.version.load(Relaxed) == version).then_some(copied)
        })
    }

    /// How many segments the client has opened.
    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    /// The client's counter. `None` if it is in the middle of a write.
    pub fn counter(&self) -> Option<SegmentCounter> {
        self.read(|count| {
            let earlier = Duration::from_nanos(self.earlier_ns.load(Relaxed));
            SegmentCounter { count, earlier, last: self.segment(count) }
        })
    }

    /// The segments after the first `known` that are still here, with their
    /// numbers. `None` if the client is in the middle of a write.
    pub fn after(&self, known: u64) -> Option<Vec<(u64, Segment)>> {
        self.read(|count| {
            let numbers = known.max(count.saturating_sub(DEPTH as u64))..count;
            numbers.map(|before| (before + 1, self.segment(before + 1))).collect()
        })
    }
}
