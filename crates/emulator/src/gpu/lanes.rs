//! The queues behind streams. The lanes of one TSG run side by side at full
//! speed, as small kernels do.

use super::{Client, Output};
use crate::record::{Entry, Work};
use std::collections::{BTreeMap, VecDeque};

type Key = (Client, u32);

#[derive(Debug)]
pub struct Job {
    tsg: u32,
    length: u64,
    left: u64,
    submitted: u64,
    start: Option<u64>,
    entry: fn(Work) -> Entry,
    /// It can be stopped only after each piece of this length. `None` if anywhere.
    pub grain: Option<u64>,
    /// It kills its TSG at its end.
    pub faults: bool,
}

/// A place in a lane of any process.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub client: Client,
    lane: u32,
    done: u64,
}

#[derive(Debug)]
pub enum Step {
    Work(Job),
    After { lane: u32, done: u64 },
    AfterOther(Place),
    Stamp(u32),
    Host,
    Nothing,
}

impl Job {
    pub fn new(tsg: u32, length: u64, submitted: u64, entry: fn(Work) -> Entry) -> Self {
        let left = length;
        Self { tsg, length, left, submitted, start: None, entry, grain: None, faults: false }
    }

    /// For how long it runs until it ends, or until the end of a piece.
    fn time_to_break(&self) -> u64 {
        let rest_of_piece = |grain| grain - (self.length - self.left) % grain;
        self.grain.map_or(self.left, |grain| rest_of_piece(grain).min(self.left))
    }

    fn is_inside_piece(&self) -> bool {
        self.grain.is_some_and(|grain| !(self.length - self.left).is_multiple_of(grain))
    }
}

#[derive(Debug, Default)]
pub struct Lanes {
    /// Only the lanes that have steps.
    queues: BTreeMap<Key, VecDeque<Step>>,
    done: BTreeMap<Key, u64>,
}

impl Lanes {
    pub fn push(&mut self, client: Client, lane: u32, step: Step) {
        self.queues.entry((client, lane)).or_default().push_back(step);
    }

    pub fn resume(&mut self, client: Client, lane: u32) {
        let head = self.queues.get_mut(&(client, lane)).and_then(VecDeque::front_mut);
        if let Some(step @ Step::Host) = head {
            *step = Step::Nothing;
        }
    }

    /// The end of all that a lane has been given.
    pub fn tail(&self, client: Client, lane: u32) -> Place {
        let done = self.done.get(&(client, lane)).copied().unwrap_or(0);
        let queued = self.queues.get(&(client, lane)).map_or(0, VecDeque::len);
        Place { client, lane, done: done + queued as u64 }
    }

    /// Drops a process's work, which ends the waits of others for it.
    pub fn forget(&mut self, client: Client) {
        for step in self.queues.values_mut().flatten() {
            if matches!(step, Step::AfterOther(place) if place.client == client) {
                *step = Step::Nothing;
            }
        }
        self.queues.retain(|key, _| key.0 != client);
        self.done.retain(|key, _| key.0 != client);
    }

    pub fn drop_work(&mut self, tsg: u32) {
        for step in self.queues.values_mut().flatten() {
            if matches!(step, Step::Work(job) if job.tsg == tsg) {
                *step = Step::Nothing;
            }
        }
    }

    fn ready_jobs(&self) -> impl Iterator<Item = &Job> {
        self.queues.values().filter_map(|queue| match queue.front() {
            Some(Step::Work(job)) => Some(job),
            _ => None,
        })
    }

    /// For how long `tsg` must run before what it has begun can be stopped.
    pub fn unbroken_time(&self, tsg: u32) -> u64 {
        let begun = self.ready_jobs().filter(|job| job.tsg == tsg && job.is_inside_piece());
        begun.map(Job::time_to_break).max().unwrap_or(0)
    }

    /// The TSG of all work that could run now, and the time to its next break.
    pub fn ready(&self) -> impl Iterator<Item = (u32, u64)> {
        self.ready_jobs().map(|job| (job.tsg, job.time_to_break()))
    }

    /// Whether work of `tsg` has just run into its fault.
    pub fn has_faulted(&self, tsg: u32) -> bool {
        self.ready_jobs().any(|job| job.tsg == tsg && job.faults && job.left == 0)
    }

    /// Gives `tsg` the GPU for `length`, which none of its ready work is short of.
    pub fn run(&mut self, tsg: u32, start: u64, length: u64) {
        for queue in self.queues.values_mut() {
            if let Some(Step::Work(job)) = queue.front_mut()
                && job.tsg == tsg
            {
                job.start.get_or_insert(start);
                job.left -= length;
            }
        }
    }

    /// Retires every step that needs no more GPU time.
    pub fn settle(&mut self, now: u64, outputs: &mut Vec<Output>) {
        let mut progress = true;
        while std::mem::take(&mut progress) {
            self.queues.retain(|&(client, lane), queue| {
                while let Some(step) = queue.front() {
                    match *step {
                        Step::Work(Job {
                            left: 0,
                            start: Some(start),
                            length,
                            submitted,
                            entry,
                            ..
                        }) => {
                            let work = Work { pid: client.pid, length, submitted, start, end: now };
                            outputs.push(Output::Record(entry(work)));
                        }
                        Step::After { lane, done }
                            if self.done.get(&(client, lane)).is_some_and(|n| *n >= done) => {}
                        Step::AfterOther(Place { client, lane, done })
                            if self.done.get(&(client, lane)).copied().unwrap_or(0) >= done => {}
                        Step::Stamp(slot) => {
                            outputs.push(Output::Stamp { client, slot, time: now })
                        }
                        Step::Nothing => {}
                        Step::Work(_) | Step::After { .. } | Step::AfterOther(_) | Step::Host => {
                            break;
                        }
                    }
                    queue.pop_front();
                    let count = self.done.entry((client, lane)).or_default();
                    *count += 1;
                    outputs.push(Output::Done { client, lane, count: *count });
                    progress = true;
                }
                !queue.is_empty()
            });
        }
    }
}
