//! Any task set, as it can run on this machine.

use super::DemoScenario;
use crate::workload::Styles;
use crate::{Error, Result};
use gpuprio_analysis::{SAFE, TaskSet, Variant, assign};
use gpuprio_linux::{Cores, ThreadId};
use gpuprio_taskset::as_linux_keeps_it;
use gpuprio_taskset::rules::GpuNumbers;
use std::collections::BTreeSet;

/// The watchers and the daemon run above this.
const TOP_PRIORITY: usize = 96;

/// The daemon gets the first of `cores`, and shares it only if it must.
fn fold(set: &mut TaskSet, cores: &[usize]) {
    let used: BTreeSet<_> = set.tasks.iter().map(|task| task.cpu).collect();
    for task in &mut set.tasks {
        task.cpu = cores[(1 + used.range(..task.cpu).count()) % cores.len()];
    }
    set.daemon_cpu = cores[0];
}

/// The order stays, on the CPU and on the GPU.
fn fit_priorities(set: &mut TaskSet) -> Result<()> {
    let numbers = GpuNumbers::new(set)?;
    let used: BTreeSet<_> = set.tasks.iter().map(|task| task.priority).chain([0]).collect();
    if used.len() > TOP_PRIORITY {
        return Err(Error::TooManyPriorities(TOP_PRIORITY));
    }
    let are_too_high = used.last().is_some_and(|highest| *highest as usize > TOP_PRIORITY);
    for task in &mut set.tasks {
        task.gpu_priority = task.uses_gpu().then(|| numbers.of(task).into());
        if are_too_high {
            task.priority = used.range(..task.priority).count() as u32;
        }
    }
    Ok(())
}

/// Rules tell the threads of a process apart by their names.
fn name_threads(set: &mut TaskSet) {
    for tasks in set.by_process() {
        let mut names = BTreeSet::new();
        for &index in &tasks {
            let task = &mut set.tasks[index];
            let name = task.thread.as_deref().unwrap_or(&task.name);
            let name = as_linux_keeps_it(name).to_owned();
            let is_plain = name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
            let name =
                if is_plain && names.insert(name.clone()) { name } else { format!("#{index}") };
            task.thread = (tasks.len() > 1).then_some(name);
        }
    }
}

/// The tasks of a valid set, which launch and wait in the ways that `seed` draws.
pub fn task_set(mut set: TaskSet, variant: Variant, seed: u64) -> Result<DemoScenario> {
    let cores: Vec<_> = Cores::of(ThreadId::CALLER)?.iter().collect();
    let mut notes = Vec::new();
    let used = set.tasks.iter().map(|task| task.cpu).chain([set.daemon_cpu]);
    if !used.into_iter().all(|core| cores.contains(&core)) {
        fold(&mut set, &cores);
        notes.push(format!("The tasks are folded onto the {} cores that are here.", cores.len()));
    }
    if set.gpus().len() > 1 {
        for task in &mut set.tasks {
            task.device = None;
        }
        notes.push("All tasks run on the first GPU, and the bounds are for that.".into());
    }
    if set.validate().is_err() {
        set = assign(&set, variant, SAFE)?;
        notes.push("On these cores they need other GPU priorities, which were assigned.".into());
    }
    fit_priorities(&mut set)?;
    name_threads(&mut set);
    Ok(DemoScenario {
        set,
        variant,
        styles: Styles::Drawn(seed),
        has_bare_times: false,
        notes,
        interposer: None,
    })
}
