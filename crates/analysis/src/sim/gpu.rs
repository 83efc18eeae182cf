//! Whose work the GPU does, among the tasks that are on the runlist.

use super::scenario::NEVER;
use super::thread::SimThread;
use crate::TaskSet;
use crate::fixed_point::{Nanos, nanos};

pub struct SimGpu<'a> {
    set: &'a TaskSet,
    /// For each task, the first of its process that uses the GPU.
    processes: Vec<usize>,
    /// The task that had the GPU last, and what is left of its process's slice.
    last: usize,
    slice_left: Nanos,
    /// What is left of the switch to it, which comes before the slice.
    switch_left: Nanos,
    /// It has had the GPU up to now.
    is_loaded: bool,
    /// The tasks that can run. The list is kept for its memory.
    ready: Vec<usize>,
}

impl<'a> SimGpu<'a> {
    pub fn new(set: &'a TaskSet) -> Self {
        let first = |task| set.gpu_siblings(task).fold(task, usize::min);
        let processes = (0..set.tasks.len()).map(first).collect();
        Self {
            set,
            processes,
            last: 0,
            slice_left: 0,
            switch_left: 0,
            is_loaded: false,
            ready: Vec::new(),
        }
    }

    pub fn reset(&mut self) {
        self.last = 0;
        self.slice_left = 0;
        self.switch_left = 0;
        self.stand_still();
    }

    /// An update covers the switch that follows it.
    pub fn stand_still(&mut self) {
        self.is_loaded = false;
    }

    fn level(&self, task: usize) -> u32 {
        self.set.tasks[task].gpu_level()
    }

    /// Whether the two can have work on the runlist together while a deadline counts.
    fn share_on_purpose(&self, one: usize, other: usize) -> bool {
        let is_exempt = |task: usize| self.set.tasks[task].exempt;
        is_exempt(one)
            || is_exempt(other)
            || (self.level(one) > 0 && self.level(one) == self.level(other))
    }

    /// The process whose turn it is, and the length of that turn.
    fn next_turn(&self, is_unfair: bool) -> Option<(usize, Nanos)> {
        let processes = || self.ready.iter().map(|task| self.processes[*task]);
        let first = processes().min()?;
        let last = self.processes[self.last];
        let slice = nanos(self.set.platform.slice);
        if processes().all(|process| process == first) {
            return Some((first, NEVER));
        }
        let lowest = *self.ready.iter().min_by_key(|task| self.level(**task))?;
        let has_partner = |task: &usize| *task != lowest && self.share_on_purpose(*task, lowest);
        if is_unfair && !self.ready.iter().any(has_partner) {
            return Some((self.processes[lowest], NEVER));
        }
        if self.slice_left > 0 && processes().any(|process| process == last) {
            return Some((last, self.slice_left.min(slice)));
        }
        Some((processes().filter(|process| *process > last).min().unwrap_or(first), slice))
    }

    /// The task that gets the GPU now, and the longest that it keeps it without another event.
    pub fn choose(
        &mut self,
        threads: &mut [SimThread<'_>],
        parked: &[bool],
        is_unfair: bool,
    ) -> Option<(usize, Nanos)> {
        self.ready.clear();
        self.ready
            .extend((0..threads.len()).filter(|it| threads[*it].in_flight > 0 && !parked[*it]));
        let Some((process, turn)) = self.next_turn(is_unfair) else {
            self.stand_still();
            return None;
        };
        // Inside a process, what a lower thread has queued comes first.
        let own = self.ready.iter().copied().filter(|task| self.processes[*task] == process);
        let task = own.min_by_key(|task| (self.level(*task), *task != self.last))?;
        if process != self.processes[self.last] {
            let is_paid = self.is_loaded && self.share_on_purpose(task, self.last);
            self.switch_left = if is_paid { nanos(self.set.platform.switch) } else { 0 };
            threads[task].in_flight += self.switch_left;
        }
        self.last = task;
        self.slice_left = turn;
        self.is_loaded = true;
        Some((task, turn.saturating_add(self.switch_left).min(threads[task].in_flight)))
    }

    pub fn pass(&mut self, time: Nanos) {
        let of_switch = time.min(self.switch_left);
        self.switch_left -= of_switch;
        self.slice_left -= time - of_switch;
    }
}
