//! What the tasks of a set are to each other.

use crate::{Budget, Policy, Task, TaskSet};

impl TaskSet {
    /// The task that the one with this index comes after, and that one's and so on. In a set
    /// that is not valid, it may never end.
    pub fn ancestors(&self, task: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(self.tasks[task].after, |before| self.tasks.get(*before)?.after)
    }

    /// The task whose release sets this one going. That may be itself.
    pub fn root(&self, task: usize) -> usize {
        self.ancestors(task).last().unwrap_or(task)
    }

    /// If the task uses the GPU: the other threads of its process that do.
    pub fn gpu_siblings(&self, task: usize) -> impl Iterator<Item = usize> {
        let own = &self.tasks[task];
        let count = if own.process.is_some() && own.uses_gpu() { self.tasks.len() } else { 0 };
        (0..count).filter(move |other| {
            let sibling = &self.tasks[*other];
            *other != task && sibling.shares_process_with(own) && sibling.uses_gpu()
        })
    }

    /// Whether one of those has a higher GPU priority, so that the task's launches can be held.
    pub fn is_outranked(&self, task: usize) -> bool {
        let level = self.tasks[task].gpu_level();
        let is_higher = |sibling: &Task| sibling.holds_gpu() && sibling.gpu_level() > level;
        self.gpu_siblings(task).any(|sibling| is_higher(&self.tasks[sibling]))
    }

    /// Whether two tasks hold the GPU at the same priority.
    pub(crate) fn has_gpu_ties(&self) -> bool {
        let holders = self.tasks.iter().filter(|task| task.holds_gpu());
        let mut levels: Vec<_> = holders.map(Task::gpu_level).collect();
        levels.sort_unstable();
        levels.windows(2).any(|pair| pair[0] == pair[1])
    }

    /// Whether the daemon polls a task that parks others.
    pub fn has_polled_holder(&self, policy: Policy) -> bool {
        self.tasks.iter().any(|task| task.holds_gpu() && task.is_polled(policy))
    }

    /// Whether one of `cores` has neither the daemon nor a real-time task.
    pub fn leaves_spare_core(&self, cores: &[usize]) -> bool {
        let has_task = |core| self.tasks.iter().any(|task| task.is_real_time() && task.cpu == core);
        cores.iter().any(|core| *core != self.daemon_cpu && !has_task(*core))
    }

    /// The budget of the task's process, whichever of its threads states it.
    pub fn budget_of(&self, task: usize) -> Option<Budget> {
        self.gpu_siblings(task).chain([task]).find_map(|thread| self.tasks[thread].budget)
    }

    /// The `lead` of the task's process, whichever of its threads states it.
    pub fn lead_of(&self, task: usize) -> std::time::Duration {
        let threads = self.gpu_siblings(task).chain([task]);
        threads.map(|thread| self.tasks[thread].lead).max().unwrap_or_default()
    }

    /// The tasks of each process.
    pub fn by_process(&self) -> Vec<Vec<usize>> {
        let mut processes = Vec::<Vec<usize>>::new();
        for (index, task) in self.tasks.iter().enumerate() {
            match processes.iter_mut().find(|it| self.tasks[it[0]].shares_process_with(task)) {
                Some(process) => process.push(index),
                None => processes.push(vec![index]),
            }
        }
        processes
    }

    /// Of each process that has a `chosen` GPU task, the first of those.
    pub fn processes(&self, chosen: fn(&Task) -> bool) -> impl Iterator<Item = usize> {
        let is_chosen = move |task: usize| chosen(&self.tasks[task]);
        let is_first = move |task| !self.gpu_siblings(task).any(|it| it < task && is_chosen(it));
        (0..self.tasks.len()).filter(move |task| is_chosen(*task) && is_first(*task))
    }
}
