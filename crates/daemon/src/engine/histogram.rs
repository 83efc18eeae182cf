//! The responses of one process, which the engine counts and the control thread reads.

use gpuprio_api::status::{self, RESPONSE_BUCKETS_NS, Responses};
use gpuprio_core::{Priority, SLOTS};
use gpuprio_linux::clock::nanos;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};
use std::time::Duration;

#[derive(Default)]
struct Histogram {
    priority: AtomicU8,
    counts: [AtomicU64; RESPONSE_BUCKETS_NS.len() + 1],
    total_ns: AtomicU64,
    longest_ns: AtomicU64,
}

/// One for each priority. Once all are taken, the nearest one serves.
#[derive(Default)]
pub struct Histograms {
    all: [Histogram; SLOTS],
    taken: AtomicUsize,
}

impl Histograms {
    fn taken(&self) -> &[Histogram] {
        &self.all[..self.taken.load(Acquire)]
    }

    fn of(&self, priority: Priority) -> &Histogram {
        let distance = |other: &&Histogram| other.priority.load(Relaxed).abs_diff(priority.get());
        let taken = self.taken();
        match taken.iter().min_by_key(distance) {
            Some(nearest) if distance(&nearest) == 0 || taken.len() == SLOTS => nearest,
            _ => {
                self.all[taken.len()].priority.store(priority.get(), Relaxed);
                self.taken.store(taken.len() + 1, Release);
                &self.all[taken.len()]
            }
        }
    }

    /// Only the engine calls this.
    pub(super) fn add(&self, priority: Priority, response: Duration) {
        let histogram = self.of(priority);
        let response = nanos(response);
        histogram.counts[status::Histogram::bucket(response)].fetch_add(1, Relaxed);
        histogram.total_ns.fetch_add(response, Relaxed);
        histogram.longest_ns.fetch_max(response, Relaxed);
    }

    /// Highest priority first.
    pub fn report(&self) -> Vec<Responses> {
        let describe = |histogram: &Histogram| Responses {
            priority: histogram.priority.load(Relaxed),
            times: status::Histogram {
                counts: histogram.counts.each_ref().map(|count| count.load(Relaxed)),
                total_ns: histogram.total_ns.load(Relaxed),
                longest_ns: histogram.longest_ns.load(Relaxed),
            },
        };
        let mut all: Vec<_> = self.taken().iter().map(describe).collect();
        all.sort_by_key(|responses| std::cmp::Reverse(responses.priority));
        all
    }
}
