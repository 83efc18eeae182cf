//! Times as nanoseconds, and as a task set has them.

use gpuprio_core::percentile;
use std::time::Duration;

/// How much later than its work a real-time watcher ends a segment: its interval, and its look.
pub const WATCHER_DELAY: Duration =
    gpuprio_core::WATCHER_INTERVAL.saturating_add(Duration::from_micros(50));

pub const MILLISECOND: u64 = 1_000_000;

pub fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// Rounded up to whole microseconds, and at most what a task set may have.
pub fn duration(nanos: u64) -> Duration {
    Duration::from_micros(nanos.div_ceil(1000)).min(gpuprio_analysis::MAX_TIME)
}

pub fn median(values: impl IntoIterator<Item = u64>) -> Option<u64> {
    percentile(values, 50)
}
