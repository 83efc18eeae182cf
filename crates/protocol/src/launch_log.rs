//! What each of a client's threads has launched. It is written only while `profile` or `verify`
//! watches. Scheduling never reads it.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

/// As many runs as fit.
const DEPTH: u64 = 85;
const WAS_AWAITED: u64 = 1 << 63;

/// The launches that one thread made in a row, and its wait for them. Times are
/// nanoseconds: of `CLOCK_MONOTONIC`, or of the thread's CPU time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "status", derive(serde::Serialize, serde::Deserialize), serde(default))]
#[non_exhaustive]
pub struct Run {
    /// The thread's id in its own pid namespace.
    pub thread: i32,
    /// Its launches, copies and fills.
    pub launches: u32,
    /// When the first began.
    pub start: u64,
    /// When the wait returned, or else the last launch.
    pub end: u64,
    /// It ended with a wait.
    pub was_awaited: bool,
    /// The thread's CPU time at the start.
    pub cpu_start: u64,
    /// The same at the end.
    pub cpu_end: u64,
    /// Its CPU time from the start until the last launch returned.
    pub launching: u64,
    /// Its CPU time in the wait.
    pub waiting: u64,
    /// The most CPU time from the return of one launch to that of the next.
    pub gap: u64,
}

/// Two lengths in one word, in whole microseconds.
fn pair(high: u64, low: u64) -> u64 {
    let micros = |nanos: u64| nanos.div_ceil(1000).min(u32::MAX.into());
    micros(high) << 32 | micros(low)
}

fn high(word: u64) -> u64 {
    (word >> 32) * 1000
}

fn low(word: u64) -> u64 {
    u64::from(word as u32) * 1000
}

impl Run {
    fn words(&self) -> [u64; 6] {
        [
            u64::from(self.thread as u32) << 32 | u64::from(self.launches),
            self.start,
            self.end | if self.was_awaited { WAS_AWAITED } else { 0 },
            self.cpu_start,
            pair(self.cpu_end.saturating_sub(self.cpu_start), self.launching),
            pair(self.waiting, self.gap),
        ]
    }

    /// Whatever the words are, no time is in the future, and no sum of two overflows.
    fn of_words([who, start, end, cpu_start, cpu, rest]: [u64; 6], now: u64) -> Self {
        let was_awaited = end & WAS_AWAITED != 0;
        let end = (end & !WAS_AWAITED).min(now);
        let cpu_start = cpu_start.min(now);
        Self {
            thread: (who >> 32) as i32,
            launches: who as u32,
            start: start.min(end),
            end,
            was_awaited,
            cpu_start,
            cpu_end: cpu_start + high(cpu),
            launching: low(cpu),
            waiting: high(rest),
            gap: low(rest),
        }
    }
}

/// The last runs. Every bit pattern is valid.
#[repr(C)]
#[derive(Debug)]
pub struct LaunchLog {
    is_wanted: AtomicU64,
    count: AtomicU64,
    entries: [[AtomicU64; 6]; DEPTH as usize],
}

impl Default for LaunchLog {
    fn default() -> Self {
        Self {
            is_wanted: 0.into(),
            count: 0.into(),
            entries: std::array::from_fn(|_| Default::default()),
        }
    }
}

impl LaunchLog {
    fn entry(&self, number: u64) -> &[AtomicU64; 6] {
        &self.entries[(number % DEPTH) as usize]
    }

    /// Says whether anybody reads it.
    pub fn set_is_wanted(&self, is_wanted: bool) {
        self.is_wanted.store(is_wanted.into(), Relaxed);
    }

    /// Whether the client is to write it.
    #[inline]
    pub fn is_wanted(&self) -> bool {
        self.is_wanted.load(Relaxed) != 0
    }

    /// Client: adds a run. Only one thread at a time may.
    pub fn write(&self, run: &Run) {
        let number = self.count.load(Relaxed);
        fence(Release);
        for (place, word) in self.entry(number).iter().zip(run.words()) {
            place.store(word, Relaxed);
        }
        self.count.store(number.wrapping_add(1), Release);
    }

    /// How many runs have been written.
    pub fn count(&self) -> u64 {
        self.count.load(Acquire)
    }

    /// Those of the runs with these numbers that are still here.
    pub fn read(&self, numbers: std::ops::Range<u64>, now: u64) -> Vec<Run> {
        let numbers = numbers.start.max(numbers.end.saturating_sub(DEPTH))..numbers.end;
        let words = |number| (number, self.entry(number).each_ref().map(|it| it.load(Relaxed)));
        let entries: Vec<_> = numbers.map(words).collect();
        fence(Acquire);
        // The writer may be at work on the entry after the last.
        let oldest = self.count.load(Relaxed).saturating_sub(DEPTH - 1);
        let whole = entries.into_iter().filter(|(number, _)| *number >= oldest);
        whole.map(|(_, words)| Run::of_words(words, now)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(number: u64) -> Run {
        Run {
            thread: 7,
            launches: 40,
            start: number,
            end: number + 5,
            was_awaited: number.is_multiple_of(2),
            cpu_start: 100,
            cpu_end: 9100,
            launching: 4000,
            waiting: 3000,
            gap: 1000,
        }
    }

    #[test]
    fn only_the_runs_that_cannot_have_been_overwritten_are_read() {
        let journal = LaunchLog::default();
        for number in 0..200 {
            journal.write(&run(number));
        }
        assert_eq!(journal.read(198..journal.count(), 1000), [run(198), run(199)]);
        assert_eq!(journal.read(0..journal.count(), 1000), Vec::from_iter((116..200).map(run)));
    }
}
