//! The processes of some tasks, as their parent sees them.

use super::Responses;
use super::process::TaskProcess;
use crate::Result;
use gpuprio_linux::clock;
use std::time::Duration;

/// Time for every task to get its orders before the first release.
const START_DELAY: Duration = Duration::from_millis(50);

/// Tasks that are ready. Dropping this ends them.
pub struct TaskGroup {
    pub(super) processes: Vec<TaskProcess>,
    /// Those with a priority got it under SCHED_FIFO.
    pub is_real_time: bool,
}

impl TaskGroup {
    /// Each task's process.
    pub fn pids(&self) -> Vec<i32> {
        self.processes.iter().map(TaskProcess::pid).collect()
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
    pub fn finish(mut self) -> Result<Vec<Responses>> {
        self.processes.iter_mut().map(TaskProcess::receive).collect()
    }
}
