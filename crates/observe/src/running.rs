//! Where the daemon that runs is not the one that a task set assumes.

use gpuprio_analysis::{TaskSet, Variant};
use gpuprio_api::status::{Process, Status};
use gpuprio_linux::{Pid, machine};
use gpuprio_taskset::rules::GpuNumbers;
use gpuprio_taskset::{TaskFile, platform};

/// The tasks that this GPU user is, or may be if it cannot be looked at.
fn tasks_of(file: &TaskFile, process: &Process) -> Vec<usize> {
    let identity = gpuprio_linux::Process::open(Pid(process.pid)).and_then(|it| it.identity());
    let identity = identity.ok().filter(|identity| identity.exe.is_some());
    let is_it = |task: &usize| match &identity {
        Some(identity) => file.matcher(*task).fits(identity),
        None => file.set.process_name(*task) == process.title,
    };
    (0..file.set.tasks.len()).filter(is_it).collect()
}

fn unlisted_exemption(file: &TaskFile, process: &Process) -> Option<String> {
    let is_listed = || tasks_of(file, process).iter().any(|task| file.set.tasks[*task].exempt);
    (process.exempt && !is_listed()).then(|| {
        format!("process {:?} is exempt, but no task with `exempt` stands for it", process.title)
    })
}

/// The differences that remain under the emitted policy.
pub fn of_platform(file: &TaskFile, status: &Status) -> Vec<String> {
    let mut differences = platform::of_driver(&file.set, status);
    differences.extend(platform::of_linux(&file.set, machine::real_time_share()));
    differences.extend(status.processes.iter().filter_map(|it| unlisted_exemption(file, it)));
    differences.iter().map(|text| format!("the bounds do not hold here: {text}")).collect()
}

/// `set` is the file's with any assigned priorities.
fn other_priority(
    file: &TaskFile,
    set: &TaskSet,
    status: &Status,
    process: &Process,
) -> Option<String> {
    let numbers = GpuNumbers::new(set).ok()?;
    let found = process.highest_priority.unwrap_or(process.priority);
    let tasks = tasks_of(file, process);
    let wanted = tasks.iter().map(|task| numbers.of(&set.tasks[*task])).max();
    let bounded = set.tasks.iter().filter(|task| task.is_bounded_holder());
    let lowest = bounded.filter(|task| platform::can_meet(task, status, process));
    let lowest = lowest.map(|task| numbers.of(task)).min()?;
    let differs = wanted.map_or(found >= lowest, |wanted| found != wanted);
    (differs && !process.exempt)
        .then(|| format!("process {:?} has GPU priority {found}", process.title))
}

/// The differences that the emitted policy would mend.
pub fn of_policy(file: &TaskFile, set: &TaskSet, variant: Variant, status: &Status) -> Vec<String> {
    let mut differences = platform::of_settings(set, variant, status);
    differences
        .extend(status.processes.iter().filter_map(|it| other_priority(file, set, status, it)));
    let warning = |text| format!("the bounds need the policy of --emit-rules: now {text}");
    differences.iter().map(warning).collect()
}
