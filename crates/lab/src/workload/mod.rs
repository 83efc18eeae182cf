//! The tasks of a task set as real processes, which make only CUDA calls. The demo is made of
//! them, and the self-test's workers share their parts.

mod compute;
pub(crate) mod cuda;
mod group;
mod jobs;
mod plan;
pub(crate) mod process;
mod runner;
mod style;
pub(crate) mod task;

pub use cuda::cuda_version;
pub use group::TaskGroup;
pub use plan::{ProcessPlan, Styles, programs};
pub use runner::{Priorities, Runner};
pub use task::serve_task;

use serde::{Deserialize, Serialize};
use std::time::Duration;

/// One job, on `CLOCK_MONOTONIC`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Job {
    /// When it was released.
    pub release: Duration,
    /// When it ended.
    pub finish: Duration,
    /// How long the machine stalled while it computed, in stalls too short for a detector.
    pub short_stalls: Duration,
}

impl Job {
    /// How long it took.
    pub fn response(&self) -> Duration {
        self.finish.saturating_sub(self.release)
    }

    /// Whether it took longer than `deadline`.
    pub fn is_late(&self, deadline: Duration) -> bool {
        self.response() > deadline
    }
}

/// The response times of one task's jobs, shortest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Responses(pub Vec<Duration>);

impl Responses {
    /// Those of these jobs.
    pub fn of(jobs: &[Job]) -> Self {
        let mut responses: Vec<_> = jobs.iter().map(Job::response).collect();
        responses.sort_unstable();
        Self(responses)
    }

    /// By nearest rank.
    pub fn percentile(&self, percent: usize) -> Duration {
        gpuprio_core::percentile(self.0.iter().copied(), percent).unwrap_or_default()
    }

    /// The same in whole microseconds.
    pub fn percentile_us(&self, percent: usize) -> u64 {
        self.percentile(percent).as_micros() as u64
    }
}
