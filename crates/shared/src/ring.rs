//! The last entries that a client has written. It never waits for the reader.

use super::atomic::Ordering::{Acquire, Relaxed, Release};
use super::atomic::{AtomicU64, fence};
use std::ops::Range;

/// Every bit pattern is valid.
#[repr(C)]
#[derive(Debug)]
pub struct Ring<const DEPTH: usize, const WORDS: usize> {
    count: AtomicU64,
    entries: [[AtomicU64; WORDS]; DEPTH],
}

impl<const DEPTH: usize, const WORDS: usize> Default for Ring<DEPTH, WORDS> {
    fn default() -> Self {
        let entry = |_| std::array::from_fn(|_| AtomicU64::default());
        Self { count: AtomicU64::default(), entries: std::array::from_fn(entry) }
    }
}

impl<const DEPTH: usize, const WORDS: usize> Ring<DEPTH, WORDS> {
    fn entry(&self, number: u64) -> &[AtomicU64; WORDS] {
        &self.entries[(number % DEPTH as u64) as usize]
    }

    /// Only one thread at a time may.
    pub fn write(&self, words: [u64; WORDS]) {
        let number = self.count.load(Relaxed);
        fence(Release);
        for (place, word) in self.entry(number).iter().zip(words) {
            place.store(word, Relaxed);
        }
        self.count.store(number.wrapping_add(1), Release);
    }

    pub fn count(&self) -> u64 {
        self.count.load(Acquire)
    }

    /// Those with these numbers that are still here.
    pub fn read(&self, numbers: Range<u64>) -> impl Iterator<Item = [u64; WORDS]> {
        let numbers = numbers.start.max(numbers.end.saturating_sub(DEPTH as u64))..numbers.end;
        let words = |number| (number, self.entry(number).each_ref().map(|it| it.load(Relaxed)));
        let entries: Vec<_> = numbers.map(words).collect();
        fence(Acquire);
        // The writer may be at work on the entry after the last.
        let oldest = self.count.load(Relaxed).saturating_sub(DEPTH as u64 - 1);
        entries.into_iter().filter(move |(number, _)| *number >= oldest).map(|(_, words)| words)
    }
}
