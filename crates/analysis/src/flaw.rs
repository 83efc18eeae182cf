//! Mistakes in how the tasks of a set refer to each other.

use crate::{MAX_TASKS, MAX_TIME, Segment, Task, TaskSet};
use gpuprio_protocol::SLOTS;
use std::collections::BTreeSet;

/// What is wrong, where [`Fault`](crate::Fault) has no word for it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
#[non_exhaustive]
pub enum Flaw {
    #[error("the platform's durations must be at most {MAX_TIME:?}, and its slice above zero")]
    Platform,
    #[error("`linux_rt_runtime` must be above zero and at most `linux_rt_period`")]
    LinuxLimit,
    #[error("there must be at most {MAX_TASKS} chains, each of 1 to {MAX_TASKS} tasks of the set")]
    Chain,
    #[error("has a `jitter` over the limit of {MAX_TIME:?}")]
    Jitter,
    #[error("has a `lead` over the limit of {MAX_TIME:?}")]
    Lead,
    #[error("has a `gap` or a `queued` for a segment that is not on the GPU")]
    Queueing,
    #[error("comes `after` itself, directly or through others, so nothing ever releases it")]
    Circle,
    #[error("comes `after` a task that is not in the set, or is always busy")]
    Predecessor,
    #[error("has another period than the task that it comes `after`: leave its `period` out")]
    Period,
    #[error("is always busy, so it cannot come `after` another task")]
    BusyAfter,
    #[error("is always busy, but has no GPU segment")]
    BusyWithoutGpu,
    #[error("differs in `{0}` from another thread of its process, but that holds for all of them")]
    Sibling(&'static str),
    #[error("is in a process whose threads have over {SLOTS} different GPU priorities")]
    TooManyLevels,
}

fn require(holds: bool, flaw: Flaw) -> Result<(), Flaw> {
    if holds { Ok(()) } else { Err(flaw) }
}

impl TaskSet {
    /// The first flaw, with the index of its task if it is one task's.
    pub fn flaw(&self) -> Option<(Option<usize>, Flaw)> {
        if let Err(flaw) = self.check_whole() {
            return Some((None, flaw));
        }
        (0..self.tasks.len()).find_map(|task| Some((Some(task), self.check_task(task).err()?)))
    }

    fn check_whole(&self) -> Result<(), Flaw> {
        let platform = self.platform;
        let times = [platform.slice, platform.switch, platform.watcher_time, platform.daemon_time];
        let are_in_range = times.iter().all(|time| *time <= MAX_TIME);
        require(are_in_range && !platform.slice.is_zero(), Flaw::Platform)?;
        if let Some(limit) = platform.linux_limit {
            require(limit.period <= MAX_TIME, Flaw::Platform)?;
            require(!limit.runtime.is_zero() && limit.runtime <= limit.period, Flaw::LinuxLimit)?;
        }
        require(self.chains.len() <= MAX_TASKS, Flaw::Chain)?;
        for chain in &self.chains {
            require((1..=MAX_TASKS).contains(&chain.tasks.len()), Flaw::Chain)?;
            require(chain.tasks.iter().all(|task| *task < self.tasks.len()), Flaw::Chain)?;
        }
        Ok(())
    }

    fn check_task(&self, index: usize) -> Result<(), Flaw> {
        let task = &self.tasks[index];
        require(task.jitter <= MAX_TIME, Flaw::Jitter)?;
        require(task.lead <= MAX_TIME, Flaw::Lead)?;
        let is_on_gpu = |at: &usize| matches!(task.segments.get(*at), Some(Segment::Gpu { .. }));
        require(task.queueing.keys().all(is_on_gpu), Flaw::Queueing)?;
        require(!task.always_busy || task.uses_gpu(), Flaw::BusyWithoutGpu)?;
        if let Some(before) = task.after {
            require(!task.always_busy, Flaw::BusyAfter)?;
            let before = self.tasks.get(before).filter(|before| !before.always_busy);
            let period = before.ok_or(Flaw::Predecessor)?.period;
            require(self.ancestors(index).nth(self.tasks.len()).is_none(), Flaw::Circle)?;
            require(period == task.period, Flaw::Period)?;
        }
        self.check_process(index)
    }

    fn check_process(&self, index: usize) -> Result<(), Flaw> {
        let task = &self.tasks[index];
        let siblings: Vec<&Task> = self.gpu_siblings(index).map(|at| &self.tasks[at]).collect();
        for sibling in &siblings {
            require(sibling.exempt == task.exempt, Flaw::Sibling("exempt"))?;
            let budgets = sibling.budget.zip(task.budget);
            require(budgets.is_none_or(|(one, other)| one == other), Flaw::Sibling("budget"))?;
        }
        let levels: BTreeSet<_> = siblings.into_iter().chain([task]).map(Task::gpu_level).collect();
        require(levels.len() <= SLOTS, Flaw::TooManyLevels)
    }
}
