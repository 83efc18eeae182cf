//! Records all that a profile is made from.

use super::error::{RecordError, Result};
use super::stalls::{LATENESS, StallDetector};
use super::threads::{self, ThreadLog, is_ours, is_real_time};
use crate::profile::{RecordedThread, Recording};
use gpuprio_api::{Client, follow::Batch};
use gpuprio_linux::clock::{self, nanos};
use gpuprio_linux::{Cores, Pid, Process, Thread, ThreadId, all_pids};
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// How often the threads that have run are looked at.
const SEARCH_INTERVAL: Duration = Duration::from_millis(200);
/// For how long the events of a thread are kept that may yet turn out to matter.
const MEMORY: Duration = Duration::from_secs(2);

/// A recording under way.
pub struct Recorder {
    client: Client,
    recording: Recording,
    log: ThreadLog,
    /// Every real-time thread, and all threads of the processes whose GPU work can be seen.
    threads: BTreeMap<i32, RecordedThread>,
    stall_detector: StallDetector,
    start: u64,
    next_search: Duration,
}

impl Recorder {
    /// Starts Linux's record, and the threads that watch for stalls.
    pub fn start(client: Client, is_emulated: bool) -> Result<Self> {
        let status = client.status()?;
        Ok(Self {
            client,
            log: ThreadLog::open().map_err(RecordError::NoSchedLog)?,
            threads: BTreeMap::new(),
            stall_detector: StallDetector::start(LATENESS),
            recording: Recording {
                status,
                is_emulated,
                cores: Cores::of(ThreadId::CALLER)?.iter().collect(),
                linux_limit: gpuprio_linux::machine::real_time_share(),
                ..Recording::default()
            },
            start: nanos(clock::now()),
            next_search: Duration::ZERO,
        })
    }

    /// Takes the daemon's next batch.
    pub fn add(&mut self, batch: Batch) -> Result<()> {
        self.recording.timeline.add(batch);
        self.log.read();
        if clock::now() >= self.next_search {
            self.search()?;
            self.next_search = clock::now() + SEARCH_INTERVAL;
        }
        Ok(())
    }

    /// A thread keeps the name and the place that it had when it last ran.
    fn look_at(&mut self, process: &Process, thread: Thread<'_>) {
        let id = thread.id();
        let Some(seen) = threads::describe(process, thread) else { return };
        match self.threads.entry(id.0) {
            Entry::Occupied(mut known) => {
                let known = known.get_mut();
                let identity = std::mem::take(&mut known.identity);
                *known = RecordedThread { identity, found: known.found, ..seen };
            }
            Entry::Vacant(place) if self.log.log.follow(id).is_ok() => {
                let age = if self.log.log.is_of_all() { MEMORY / 2 } else { Duration::ZERO };
                let found = nanos(clock::now().saturating_sub(age)).max(self.start);
                // A kernel thread has none.
                let identity = process.identity().unwrap_or_default();
                place.insert(RecordedThread { identity, found, ..seen });
            }
            Entry::Vacant(_) => {}
        }
    }

    fn search(&mut self) -> Result<()> {
        let processes = &mut self.recording.processes;
        processes.extend(self.client.status()?.processes.into_iter().map(|it| (it.pid, it)));
        let users = processes.values().filter(|it| it.busy_ns.is_some() || it.exempt);
        let users: BTreeSet<_> = users.map(|user| Pid(user.pid)).collect();
        let active = std::mem::take(&mut self.log.active);
        let mut pids = users.clone();
        if self.log.log.is_of_all() {
            pids.extend(active.iter().filter(|(id, _)| is_real_time(**id)).map(|(_, pid)| *pid));
        } else {
            pids.extend(all_pids().unwrap_or_default());
        }
        for process in pids.into_iter().filter_map(|pid| Process::open(pid).ok()) {
            let all = if is_ours(&process) { None } else { process.threads().ok() };
            for thread in all.unwrap_or_default() {
                let id = thread.id();
                let is_news = active.contains_key(&id) || !self.threads.contains_key(&id.0);
                if is_news && (users.contains(&process.pid()) || is_real_time(id)) {
                    self.look_at(&process, thread);
                }
            }
        }
        let oldest = nanos(clock::now().saturating_sub(MEMORY));
        self.log.activity.forget_before(oldest, |thread| self.threads.contains_key(&thread));
        Ok(())
    }

    /// Stops the threads.
    pub fn finish(mut self) -> Recording {
        self.log.read();
        let mut recording = Recording { gaps: self.log.gaps(), ..self.recording };
        self.stall_detector.collect(&mut recording.stalls);
        for (id, thread) in self.threads {
            let activations = self.log.activity.0.remove(&id).unwrap_or_default().activations;
            recording.threads.push(RecordedThread { activations, ..thread });
        }
        recording
    }
}
