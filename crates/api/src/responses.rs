//! How long the segments and the jobs of a process have taken, as the status reports it.

use serde::{Deserialize, Serialize};

const MILLISECOND: u64 = 1_000_000;

/// The upper ends of the histogram's buckets, in nanoseconds. One more has no end.
pub const RESPONSE_BUCKETS_NS: [u64; 13] = [
    MILLISECOND / 2,
    MILLISECOND,
    2 * MILLISECOND,
    5 * MILLISECOND,
    10 * MILLISECOND,
    15 * MILLISECOND,
    20 * MILLISECOND,
    33 * MILLISECOND,
    50 * MILLISECOND,
    100 * MILLISECOND,
    200 * MILLISECOND,
    500 * MILLISECOND,
    1000 * MILLISECOND,
];

/// The times from a segment's first launch until its work has ended, at one priority.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Responses {
    /// That priority.
    pub priority: u8,
    /// Those times.
    #[serde(flatten)]
    pub times: Histogram,
}

/// The jobs of one name that a process has marked.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Jobs {
    /// That name.
    pub name: String,
    /// How many have ended. Where they come too fast, the daemon does not time them all.
    pub ended: u64,
    /// How many have begun and not ended.
    pub open: u64,
    /// How many have missed their deadline.
    pub deadline_misses: u64,
    /// The times from release to end.
    #[serde(flatten)]
    pub times: Histogram,
}

/// How long some work has taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Histogram {
    /// How many times fell into each bucket of [`RESPONSE_BUCKETS_NS`], and how many beyond.
    pub counts: [u64; RESPONSE_BUCKETS_NS.len() + 1],
    /// Their sum.
    pub total_ns: u64,
    /// The longest.
    pub longest_ns: u64,
}

impl Histogram {
    /// The index of the bucket for this time.
    pub fn bucket(nanos: u64) -> usize {
        RESPONSE_BUCKETS_NS.partition_point(|end| *end < nanos)
    }

    /// Adds one time.
    pub fn add(&mut self, nanos: u64) {
        self.counts[Self::bucket(nanos)] += 1;
        self.total_ns = self.total_ns.saturating_add(nanos);
        self.longest_ns = self.longest_ns.max(nanos);
    }

    /// `None` if it is empty.
    pub fn mean_ns(&self) -> Option<u64> {
        self.total_ns.checked_div(self.counts.iter().sum())
    }
}
