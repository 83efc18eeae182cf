//! How long the segments of a process have taken, as the status reports it.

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
    /// How many fell into each bucket of [`RESPONSE_BUCKETS_NS`], and how many beyond.
    pub counts: Vec<u64>,
    /// Their sum.
    pub total_ns: u64,
    /// The longest.
    pub longest_ns: u64,
}
