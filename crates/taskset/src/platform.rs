//! Where a running daemon and its machine differ from what a task set assumes.

use gpuprio_analysis::{Task, TaskSet, Variant};
use gpuprio_api::status::{Gpu, Process, Status};
use gpuprio_core::{Backend, Budget, Preemption};
use std::time::Duration;

/// What a backend needs for each process that an update parks or frees, if it takes a call
/// for each. Both figures were published by others.
fn time_of_call(backend: Backend) -> Option<Duration> {
    match backend {
        Backend::NvgpuStock => Some(Duration::from_micros(500)),
        Backend::Nvidia => Some(Duration::from_micros(400)),
        Backend::Nvgpu | Backend::Gate => None,
    }
}

/// Whether the task is said to be on the GPU with this UUID, or may be. Its `device` can also
/// be a PCI address.
pub fn may_be_on(task: &Task, status: &Status, uuid: &str) -> bool {
    let Some(name) = &task.device else { return true };
    let has_address = |gpu: &Gpu| gpu.uuid == uuid && gpu.pci.eq_ignore_ascii_case(name);
    uuid.eq_ignore_ascii_case(name) || status.gpus.iter().any(has_address)
}

/// Whether the process can have work on the task's GPU.
pub fn can_meet(task: &Task, status: &Status, process: &Process) -> bool {
    status.gpus.len() < 2 || process.gpus.iter().any(|gpu| may_be_on(task, status, &gpu.uuid))
}

/// The coarsest preemption mode of these processes, if that of any is known.
pub fn preemption<'a>(processes: impl Iterator<Item = &'a Process>) -> Option<Preemption> {
    processes.filter_map(|process| process.preemption).max()
}

fn other_backend(set: &TaskSet, status: &Status) -> Option<String> {
    let assumed = set.platform.backend;
    (assumed != status.backend)
        .then(|| format!("the daemon's backend is {}, not {assumed}", status.backend))
}

fn coarser_preemption(set: &TaskSet, status: &Status) -> Option<String> {
    let assumed = set.platform.preemption;
    let found = preemption(status.processes.iter()).filter(|found| *found > assumed)?;
    Some(format!("a GPU user's preemption mode is {found}, not {assumed}"))
}

fn too_many_calls(set: &TaskSet, status: &Status) -> Option<String> {
    let users = |gpu: &Gpu| {
        let is_there = |process: &&Process| process.gpus.iter().any(|it| it.uuid == gpu.uuid);
        status.processes.iter().filter(is_there).count()
    };
    let count = status.gpus.iter().map(users).max().unwrap_or(status.processes.len());
    let needed = time_of_call(status.backend)? * count.saturating_sub(1) as u32;
    (needed > set.epsilon).then(|| {
        format!(
            "with {count} GPU users, an update of this driver takes about {needed:?}, but \
             `epsilon` is {:?}",
            set.epsilon
        )
    })
}

fn only_gated(_: &TaskSet, status: &Status) -> Option<String> {
    let gpu = status.gpus.iter().find(|gpu| gpu.problem.is_some())?;
    Some(format!("the users of {} are only held at the gate", gpu.uuid))
}

/// Makes the bounds pay for the daemon's inspections, if those have no core to themselves here.
pub fn fit_to_cores(set: &mut TaskSet, status: &Status) {
    if !status.cores.is_empty() && !set.leaves_spare_core(&status.cores) {
        set.platform.has_spare_core = false;
    }
}

/// The differences that no policy can mend.
pub fn of_driver(set: &TaskSet, status: &Status) -> Vec<String> {
    let differences = [other_backend, coarser_preemption, too_many_calls, only_gated];
    differences.iter().filter_map(|difference| difference(set, status)).collect()
}

/// `found` is how much of a core Linux leaves to real-time threads here.
pub fn of_linux(set: &TaskSet, found: Option<Budget>) -> Option<String> {
    let found = found?;
    let is_covered =
        |assumed: Budget| assumed.period == found.period && assumed.runtime <= found.runtime;
    (!set.platform.linux_limit.is_some_and(is_covered)).then(|| {
        format!(
            "Linux gives real-time threads only {:?} of each {:?}: write that as \
             `linux_rt_runtime` and `linux_rt_period`, or raise kernel.sched_rt_runtime_us",
            found.runtime, found.period
        )
    })
}

/// The differences in the daemon's settings.
pub fn of_settings(set: &TaskSet, variant: Variant, status: &Status) -> Vec<String> {
    let time = Duration::from_nanos;
    let linger = time(status.linger_ns);
    let has_polled = set.has_polled_holder(variant);
    let limit = set.rt_limit;
    let found = Budget { runtime: time(status.rt_runtime_ns), period: time(status.rt_period_ns) };
    let is_tighter = found.runtime < found.period
        && (found.runtime < limit.runtime || found.period != limit.period);
    let checks = [
        (status.cpu != set.daemon_cpu, format!("core is {}, not {}", status.cpu, set.daemon_cpu)),
        (
            !(set.least_linger()..=set.linger).contains(&linger),
            format!("`linger` is {linger:?}, not {:?}", set.least_linger()),
        ),
        (
            has_polled && time(status.poll_interval_ns) > set.poll_interval,
            format!("`poll_interval` is longer than {:?}", set.poll_interval),
        ),
        (is_tighter, format!("`rt_runtime` is {:?} in each {:?}", found.runtime, found.period)),
    ];
    let differences = checks.into_iter().filter(|(differs, _)| *differs);
    differences.map(|(_, text)| format!("the daemon's {text}")).collect()
}
