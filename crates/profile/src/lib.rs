//! From observed events to a task set, and to where a running system departs from one.
//! Nothing here reads procfs or a clock, or starts a thread: `gpuprio_lab` does that.
//!
//! [`find_tasks`] says which threads of a [`Recording`] are tasks and what they need, and
//! [`task_set_text`] writes that down. [`verify`] has the comparison. Times are nanoseconds
//! of `CLOCK_MONOTONIC`.
#![forbid(unsafe_code)]

mod arrivals;
mod chains;
mod demand;
mod jobs;
mod launchers;
mod matching;
mod placement;
mod recording;
mod segments;
mod settings;
mod stalls;
mod tasks;
mod text;
pub mod timeline;
pub mod verify;

pub use recording::{CpuSample, Recording, SampledThread};
pub use stalls::Stalls;
pub use tasks::{Findings, Remarks, find_tasks};
pub use text::task_set_text;

use std::time::Duration;

/// How much later than its work a real-time watcher ends a segment.
pub const WATCHER_DELAY: Duration = Duration::from_micros(300);

const MILLISECOND: u64 = 1_000_000;

fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// Rounded up to whole microseconds, and at most what a task set may have.
fn duration(nanos: u64) -> Duration {
    Duration::from_micros(nanos.div_ceil(1000)).min(gpuprio_analysis::MAX_TIME)
}

/// The value that `percent` of them lie below.
fn percentile(values: impl IntoIterator<Item = u64>, percent: usize) -> Option<u64> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_unstable();
    values.get(values.len() * percent / 100).copied()
}

fn median(values: impl IntoIterator<Item = u64>) -> Option<u64> {
    percentile(values, 50)
}
