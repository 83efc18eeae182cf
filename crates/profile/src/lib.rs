//! From observed events to a task set. Nothing here reads procfs or a clock, or
//! starts a thread: `gpuprio_lab` makes the [`Recording`].
//!
//! [`find_tasks`] says which threads are tasks and what they need, and
//! [`task_set_text`] writes that down. Times are nanoseconds of `CLOCK_MONOTONIC`.
#![forbid(unsafe_code)]

mod demand;
mod jobs;
mod matching;
mod recording;
mod segments;
mod stalls;
mod tasks;
mod text;
pub mod timeline;

pub use demand::{Demand, SegmentDemand};
pub use recording::{Recording, Sample, SampledThread};
pub use stalls::Stalls;
pub use tasks::{Findings, Task, find_tasks};
pub use text::task_set_text;

use std::time::Duration;

/// How much later than its work a real-time watcher ends a segment.
pub const WATCHER_DELAY: Duration = Duration::from_micros(300);
