//! The safe bounds of the demo's tasks, as they are placed on this machine.

use super::Scenario;
use crate::Result;
use crate::workload::Task;
use gpuprio_analysis::{Method, Segment, TaskSet, analyze};
use gpuprio_profile::WATCHER_DELAY;
use gpuprio_protocol::status::Status;
use std::time::Duration;

/// An update with its context switch and the daemon's wake-up, as the paper assumes.
pub const EPSILON: Duration = Duration::from_millis(1);

fn model(task: &Task) -> gpuprio_analysis::Task {
    let mut segments = vec![Segment::cpu(task.cpu_time)];
    if task.uses_gpu() {
        segments.push(Segment::gpu(task.gpu_time, Duration::ZERO));
    }
    let core = task.core.unwrap_or_default();
    gpuprio_analysis::Task::new(&task.name, task.period, core, task.priority.into(), segments)
}

/// `None` for a task that has no bound.
pub fn of(scenario: &Scenario, daemon: &Status) -> Result<Vec<Option<Duration>>> {
    let linger = Duration::from_nanos(daemon.linger_ns);
    let mut set = TaskSet::new(scenario.tasks.iter().map(model).collect());
    set.epsilon = EPSILON;
    set.daemon_cpu = daemon.cpu;
    set.linger = linger + WATCHER_DELAY;
    set.min_linger = Some(linger);
    set.poll_interval = Duration::from_nanos(daemon.poll_interval_ns);
    let report = analyze(&set, scenario.policy, Method::Safe)?;
    Ok(report.tasks.iter().map(|task| task.bound()).collect())
}
