//! End-to-end latencies.

use std::time::Duration;

/// Tasks through which one piece of data passes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    /// Its name in reports.
    pub name: String,
    /// The indices of its tasks, in order. One that does not come `after` the one before
    /// it runs once in each of its periods, and takes the latest data at its release.
    pub tasks: Vec<usize>,
    /// The most that it may take, from a release of the first task to the end of the last.
    pub deadline: Option<Duration>,
}

impl Chain {
    /// One without a deadline.
    pub fn new(name: impl Into<String>, tasks: Vec<usize>) -> Self {
        Self { name: name.into(), tasks, deadline: None }
    }

    /// Whether this latency is a bound, and keeps its deadline.
    pub fn holds(&self, latency: Option<Duration>) -> bool {
        latency.is_some_and(|latency| self.deadline.is_none_or(|deadline| latency <= deadline))
    }
}
