//! The processes of some tasks, as their parent sees them.

use super::Job;
use super::process::TaskProcess;
use crate::Result;
use gpuprio_linux::clock;
use std::time::Duration;

/// Time for every task to get its orders before the first release.
const START_DELAY: Duration = Duration::from_millis(50);

/// Tasks that are ready. Dropping this ends them.
pub struct TaskGroup {
    pub(super) processes: Vec<TaskProcess>,
    /// The indices of the tasks in each.
    pub(super) tasks: Vec<Vec<usize>>,
    /// Those with a priority got it under SCHED_FIFO.
    pub is_real_time: bool,
}

impl TaskGroup {
    /// Each task's process.
    pub fn pids(&self) -> Vec<i32> {
        let of_process =
            |(process, tasks): (&TaskProcess, &Vec<_>)| vec![process.pid(); tasks.len()];
        self.in_order(self.processes.iter().zip(&self.tasks).map(of_process).collect())
    }

    /// From one list for each process to one item for each task.
    fn in_order<T>(&self, by_process: Vec<Vec<T>>) -> Vec<T> {
        let items = by_process.into_iter().flatten();
        let mut items: Vec<_> = self.tasks.iter().flatten().zip(items).collect();
        items.sort_by_key(|(task, _)| **task);
        items.into_iter().map(|(_, item)| item).collect()
    }

    /// Releases all together, for `length`. Returns the time of that release.
    pub fn start(&mut self, length: Duration) -> Result<Duration> {
        let start = clock::now() + START_DELAY;
        for process in &mut self.processes {
            process.send(&(start, start + length))?;
        }
        Ok(start)
    }

    /// Waits for each task's last job.
    pub fn finish(mut self) -> Result<Vec<Vec<Job>>> {
        let jobs = self.processes.iter_mut().map(TaskProcess::receive).collect::<Result<_>>()?;
        Ok(self.in_order(jobs))
    }
}
