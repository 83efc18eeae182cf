//! Doubts that do not change the verdict.

use crate::TaskFile;
use gpuprio_analysis::{Analysis, Task, TaskSet, Term, Variant};
use gpuprio_core::{Backend, WATCHER_INTERVAL};

/// The tasks with a deadline, with their indices.
fn real_time(set: &TaskSet) -> impl Iterator<Item = (usize, &Task)> {
    set.tasks.iter().enumerate().filter(|(_, task)| task.has_deadline())
}

/// Those of them that use the GPU.
fn gpu_tasks(set: &TaskSet) -> impl Iterator<Item = (usize, &Task)> {
    real_time(set).filter(|(_, task)| task.uses_gpu())
}

fn shared_daemon_core(set: &TaskSet) -> Option<String> {
    if gpu_tasks(set).count() == 0 {
        return None;
    }
    let (_, task) = real_time(set).find(|(_, task)| task.cpu == set.daemon_cpu)?;
    Some(format!(
        "task {:?} runs on `daemon_cpu` ({}), so the bounds pay for the daemon's and the watchers' \
         time there. A core without tasks is better",
        task.name, set.daemon_cpu
    ))
}

fn short_linger(set: &TaskSet, variant: Variant) -> Option<String> {
    if variant.polls() || set.linger >= set.least_linger() + WATCHER_INTERVAL {
        return None;
    }
    let is_preempted = |task: &Task| {
        real_time(set).any(|(_, other)| other.cpu == task.cpu && other.priority > task.priority)
    };
    let (_, task) = gpu_tasks(set).find(|(_, task)| is_preempted(task))?;
    Some(format!(
        "`linger` leaves no room for the watcher, which takes up to {WATCHER_INTERVAL:?} to end \
         a segment of {:?} while that is preempted: write the policy's linger plus that",
        task.name
    ))
}

fn same_match(file: &TaskFile, variant: Variant) -> Option<String> {
    for (index, task) in gpu_tasks(&file.set) {
        let Some(own) = &file.programs[index].matcher else { continue };
        for (other_index, other) in real_time(&file.set) {
            // The daemon sees processes. Only a poll also sees their threads without GPU work.
            let is_seen = other.uses_gpu() || variant.polls();
            let its = file.programs[other_index].matcher.as_ref();
            let is_alike = its.is_some_and(|its| its.is_like(own));
            if other_index != index
                && !file.set.share_process(index, other_index)
                && is_seen
                && is_alike
            {
                return Some(format!(
                    "tasks {:?} and {:?} have the same `match`. If they are threads of one process, \
                     these bounds do not hold: give both the same `process`",
                    task.name, other.name
                ));
            }
        }
    }
    None
}

fn throttled_core(set: &TaskSet, report: &Analysis) -> Option<String> {
    let is_stopped = |(index, _): &(usize, &Task)| {
        let mut parts = report.tasks[*index].parts().iter();
        parts.any(|part| part.term == Term::Preemption && part.task.is_none())
    };
    let (_, task) = real_time(set).find(is_stopped)?;
    let limit = set.platform.linux_limit?;
    Some(format!(
        "real-time tasks can take {:?} of core {} in {:?}, and Linux then stops them for the rest. \
         The bounds pay for that: set kernel.sched_rt_runtime_us to -1, and `linux_rt_runtime` \
         to the period",
        limit.runtime, task.cpu, limit.period
    ))
}

fn unbounded_parking(set: &TaskSet, report: &Analysis) -> Option<String> {
    let has_limit = set.rt_limit.runtime < set.rt_limit.period;
    let bounded =
        gpu_tasks(set).filter(|(index, _)| report.tasks[*index].bound().is_some()).count();
    if !has_limit || bounded == 0 || bounded == gpu_tasks(set).count() {
        return None;
    }
    Some("a GPU user without a bound could reach `rt_runtime`, and no bound holds then".into())
}

fn rare_slow_calls(set: &TaskSet) -> Option<String> {
    let warning = "the `nvidia` backend has no hard bound: about one call in 13,000 has been seen to \
                   take up to 190 ms. These bounds hold only while every update keeps to `epsilon`";
    (set.platform.backend == Backend::Nvidia).then(|| warning.into())
}

/// Those about the safe bounds of the file's set.
pub fn of_bounds(file: &TaskFile, variant: Variant, report: &Analysis) -> Vec<String> {
    let warnings = [
        rare_slow_calls(&file.set),
        shared_daemon_core(&file.set),
        short_linger(&file.set, variant),
        same_match(file, variant),
        throttled_core(&file.set, report),
        unbounded_parking(&file.set, report),
    ];
    warnings.into_iter().flatten().collect()
}
