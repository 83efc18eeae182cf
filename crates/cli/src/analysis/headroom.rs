//! How much a schedulable set can grow.

use super::Choice;
use gpuprio_analysis::{TaskSet, epsilon_headroom};
use gpuprio_experiments::Method;
use std::time::Duration;

pub struct Headroom {
    /// For each task with a deadline and GPU work, how much more of that each job may have.
    pub gpu: Vec<Option<Duration>>,
    pub epsilon: Option<Duration>,
}

impl Headroom {
    /// `None` for the methods that are not safe.
    pub fn of(set: &TaskSet, choice: &Choice) -> Option<Self> {
        (choice.method == Method::Safe).then(|| Self {
            gpu: gpuprio_taskset::search::gpu_headrooms(set, choice.variant),
            epsilon: epsilon_headroom(set, choice.variant),
        })
    }
}
