//! One core: its tasks, and what else takes it from them.

use super::scenario::{NEVER, Scenario};
use super::thread::SimThread;
use crate::TaskSet;
use crate::fixed_point::{Nanos, nanos};
use gpuprio_core::Budget;
use std::cmp::Reverse;

pub struct Core {
    pub number: usize,
    /// From the highest down. Among real-time equals, the one that ran last comes first.
    tasks: Vec<usize>,
    /// The task that has it.
    pub running: Option<usize>,
    /// The CPU time that gpuprio's own threads are waiting for.
    pub owed: Nanos,
    linux_limit: Option<Budget>,
    /// What its real-time tasks have used in Linux's period, and when that ends.
    used: Nanos,
    period_end: Nanos,
    is_updating: bool,
}

impl Core {
    /// Those that have tasks.
    pub fn all(set: &TaskSet) -> Vec<Self> {
        let mut order: Vec<_> = (0..set.tasks.len()).collect();
        order.sort_by_key(|task| set.tasks[*task].cpu);
        let core = |tasks: &[usize]| Self {
            number: set.tasks[tasks[0]].cpu,
            tasks: tasks.into(),
            running: None,
            owed: 0,
            linux_limit: set.platform.linux_limit.filter(|limit| limit.runtime < limit.period),
            used: 0,
            period_end: 0,
            is_updating: false,
        };
        order.chunk_by(|a, b| set.tasks[*a].cpu == set.tasks[*b].cpu).map(core).collect()
    }

    pub fn reset(&mut self, set: &TaskSet) {
        self.tasks.sort_by_key(|task| (Reverse(set.tasks[*task].priority), *task));
        self.running = None;
        self.owed = 0;
        self.used = 0;
        self.period_end = 0;
    }

    /// Gives it to its highest ready task, which takes the steps that need no time.
    pub fn dispatch(&mut self, now: Nanos, threads: &mut [SimThread<'_>], scenario: &Scenario) {
        if now >= self.period_end
            && let Some(limit) = self.linux_limit
        {
            self.used = 0;
            self.period_end = (now / nanos(limit.period) + 1) * nanos(limit.period);
        }
        self.running = None;
        if self.is_updating || self.owed > 0 {
            return;
        }
        let is_throttled = self.linux_limit.is_some_and(|limit| self.used >= nanos(limit.runtime));
        let takes_it = |task: &usize| {
            let thread = &mut threads[*task];
            !(is_throttled && thread.task.is_real_time())
                && thread.proceed(now, &scenario.jobs[*task])
        };
        let Some(place) = self.tasks.iter().position(takes_it) else { return };
        self.running = Some(self.tasks[place]);
        let priority = |task: &usize| threads[*task].task.priority;
        let own = priority(&self.tasks[place]);
        if own > 0 {
            let first = self.tasks.partition_point(|task| priority(task) > own);
            self.tasks[first..=place].rotate_right(1);
        }
    }

    /// Whether an update has it. Then no task does.
    pub fn set_is_updating(&mut self, is_updating: bool) {
        self.is_updating = is_updating;
        if is_updating {
            self.running = None;
        }
    }

    fn runs_real_time(&self, threads: &[SimThread<'_>]) -> bool {
        self.running.is_some_and(|task| threads[task].task.is_real_time())
    }

    /// When it next needs attention, unless something else happens first.
    pub fn next_event(&self, now: Nanos, threads: &[SimThread<'_>]) -> Nanos {
        let work = match self.running {
            Some(task) => threads[task].cpu_left,
            None if self.is_updating => 0,
            None => self.owed,
        };
        let mut next = if work > 0 { now.saturating_add(work) } else { NEVER };
        if let Some(limit) = self.linux_limit {
            if self.used > 0 || self.runs_real_time(threads) {
                next = next.min(self.period_end);
            }
            if self.runs_real_time(threads) {
                next = next.min(now + nanos(limit.runtime) - self.used);
            }
        }
        next
    }

    /// Lets `time` pass, until `now`.
    pub fn pass(
        &mut self,
        time: Nanos,
        now: Nanos,
        threads: &mut [SimThread<'_>],
        scenario: &Scenario,
    ) {
        if self.runs_real_time(threads) {
            self.used += time;
        }
        match self.running {
            Some(task) if threads[task].cpu_left > 0 => {
                threads[task].cpu_left -= time;
                threads[task].proceed(now, &scenario.jobs[task]);
            }
            None if !self.is_updating => self.owed = self.owed.saturating_sub(time),
            _ => {}
        }
    }
}
