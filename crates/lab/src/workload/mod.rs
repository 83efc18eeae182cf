//! Periodic tasks, each a process that makes only CUDA calls. The demo is made of
//! them, and the self-test's workers share their parts.

pub(crate) mod cuda;
mod group;
pub(crate) mod process;
mod runner;
pub(crate) mod task;

pub use cuda::cuda_version;
pub use group::TaskGroup;
pub use runner::{Priorities, Runner};
pub use task::serve_task;

use serde::{Deserialize, Serialize};
use std::time::Duration;

/// What a task does in each period, and where.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Task {
    /// Shows in the process list.
    pub name: String,
    /// The CPU work at the start of each job.
    pub cpu_time: Duration,
    /// Zero for a task that does not use CUDA at all.
    pub gpu_time: Duration,
    /// Zero to run back to back.
    pub period: Duration,
    /// The core that it is pinned to, if any.
    pub core: Option<usize>,
    /// On the CPU, and when managed also on the GPU. Zero is best effort.
    pub priority: u8,
    /// Stands in for the priority where SCHED_FIFO is not allowed.
    pub niceness: i32,
    /// It spins, rather than sleeps, while it waits for the GPU.
    pub spins: bool,
    /// It runs with the interposer.
    pub interposed: bool,
}

impl Task {
    /// Whether it makes any CUDA call.
    pub fn uses_gpu(&self) -> bool {
        !self.gpu_time.is_zero()
    }
}

/// The response times of one task's jobs, shortest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Responses(pub Vec<Duration>);

impl Responses {
    /// By nearest rank.
    pub fn percentile(&self, percent: usize) -> Duration {
        let rank = (self.0.len() * percent).div_ceil(100);
        self.0.get(rank.saturating_sub(1)).copied().unwrap_or_default()
    }

    /// The same in whole microseconds.
    pub fn percentile_us(&self, percent: usize) -> u64 {
        self.percentile(percent).as_micros() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_one_of_the_samples() {
        let responses = Responses((1..=200).map(Duration::from_secs).collect());
        assert_eq!(
            [50, 99, 100].map(|percent| responses.percentile(percent).as_secs()),
            [100, 198, 200]
        );
    }
}
