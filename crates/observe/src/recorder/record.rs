//! Records all that a profile is made from.

use super::error::Result;
use super::sampler::Sampler;
use super::stalls::{LATENESS, StallDetector};
use crate::profile::Recording;
use gpuprio_api::{Client, follow::Batch};
use gpuprio_linux::{Cores, Pid, ThreadId, clock};
use std::time::Duration;

/// How often new processes and threads are looked for.
const SEARCH_INTERVAL: Duration = Duration::from_millis(500);

/// A recording under way.
pub struct Recorder {
    client: Client,
    recording: Recording,
    sampler: Sampler,
    stall_detector: StallDetector,
    next_search: Duration,
}

impl Recorder {
    /// Starts the threads that sample other threads and watch for stalls.
    pub fn start(client: Client, is_emulated: bool) -> Result<Self> {
        let status = client.status()?;
        Ok(Self {
            client,
            sampler: Sampler::start(status.cpu)?,
            stall_detector: StallDetector::start(LATENESS),
            recording: Recording {
                status,
                is_emulated,
                cores: Cores::of(ThreadId::CALLER)?.iter().collect(),
                linux_limit: gpuprio_linux::machine::real_time_share(),
                ..Recording::default()
            },
            next_search: Duration::ZERO,
        })
    }

    /// Takes the daemon's next batch.
    pub fn add(&mut self, batch: Batch) -> Result<()> {
        self.recording.timeline.add(batch);
        if clock::now() >= self.next_search {
            self.search()?;
            self.next_search = clock::now() + SEARCH_INTERVAL;
        }
        Ok(())
    }

    fn search(&mut self) -> Result<()> {
        let processes = &mut self.recording.processes;
        for process in self.client.status()?.processes {
            processes.insert(process.pid, process);
        }
        let is_wanted = |pid: Pid| {
            processes.get(&pid.0).is_some_and(|process| process.busy_ns.is_some() || process.exempt)
        };
        self.sampler.search(is_wanted);
        Ok(())
    }

    /// Stops the threads.
    pub fn finish(mut self) -> Recording {
        self.stall_detector.collect(&mut self.recording.stalls);
        Recording { threads: self.sampler.finish(), ..self.recording }
    }
}
