//! The keys at the top of the file.

use super::values::{core, interval, nonzero_period, one_of, time};
use gpuprio_analysis::{Backend, Budget, Platform, Preemption, TaskSet};
use gpuprio_config::document::{Result, Table, Value};
use std::time::Duration;

pub const KEYS: [&str; 18] = [
    "backend",
    "preemption",
    "epsilon",
    "linger",
    "min_linger",
    "poll_interval",
    "daemon_cpu",
    "rt_runtime",
    "rt_period",
    "slice",
    "switch",
    "watcher_time",
    "daemon_time",
    "spare_core",
    "linux_rt_runtime",
    "linux_rt_period",
    "task",
    "chain",
];

fn linux_limit(table: &Table<'_>, usual: Budget) -> Result<Option<Budget>> {
    let period = table.read("linux_rt_period", nonzero_period)?.unwrap_or(usual.period);
    let runtime = table.read("linux_rt_runtime", interval)?.unwrap_or(usual.runtime);
    Ok((runtime != period).then_some(Budget { runtime, period }))
}

fn platform(table: &Table<'_>) -> Result<Platform> {
    let mut platform = Platform::USUAL;
    let backend = table.read("backend", |value| one_of(value, Backend::ALL, Backend::name))?;
    platform.backend = backend.unwrap_or(platform.backend);
    let mode =
        table.read("preemption", |value| one_of(value, Preemption::ALL, Preemption::name))?;
    platform.preemption = mode.unwrap_or(platform.preemption);
    platform.slice = table.read("slice", interval)?.unwrap_or(platform.slice);
    let or_usual = |key, usual: Duration| Ok(table.read(key, time)?.unwrap_or(usual));
    platform.switch = or_usual("switch", platform.switch)?;
    platform.watcher_time = or_usual("watcher_time", platform.watcher_time)?;
    platform.daemon_time = or_usual("daemon_time", platform.daemon_time)?;
    platform.has_spare_core = table.read("spare_core", Value::boolean)?.unwrap_or(true);
    if let Some(usual) = platform.linux_limit {
        platform.linux_limit = linux_limit(table, usual)?;
    }
    Ok(platform)
}

/// A set that has no task yet.
pub fn read(table: &Table<'_>) -> Result<TaskSet> {
    let mut set = TaskSet::new(Vec::new());
    set.epsilon = table.read("epsilon", time)?.unwrap_or(set.epsilon);
    set.linger = table.read("linger", time)?.unwrap_or(set.linger);
    set.min_linger = table.read("min_linger", time)?;
    set.poll_interval = table.read("poll_interval", nonzero_period)?.unwrap_or(set.poll_interval);
    set.daemon_cpu = table.read("daemon_cpu", core)?.unwrap_or(set.daemon_cpu);
    let limit = &mut set.parking_limit;
    limit.runtime = table.read("rt_runtime", interval)?.unwrap_or(limit.runtime);
    limit.period = table.read("rt_period", nonzero_period)?.unwrap_or(limit.period);
    set.platform = platform(table)?;
    Ok(set)
}
