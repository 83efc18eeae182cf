//! Observes running programs, for `gpuprio_profile` to make sense of.

mod sampler;
mod stalls;

use crate::{Result, machine};
use gpuprio_client::Client;
use gpuprio_linux::{Pid, Scheduling, ThreadId, clock};
use gpuprio_profile::Recording;
use gpuprio_protocol::follow::Batch;
use sampler::Sampler;
use stalls::StallDetector;
use std::time::Duration;

/// Of the threads that observe: above every client, like a watcher.
const PRIORITY: u8 = 97;
/// How often new processes and threads are looked for.
const SEARCH_INTERVAL: Duration = Duration::from_millis(500);

/// Returns whether the calling thread may have that priority.
fn outrank_clients() -> bool {
    Scheduling::fifo(PRIORITY).apply(ThreadId::CALLER).is_ok()
}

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
    pub fn start(client: Client) -> Result<Self> {
        let status = client.status()?;
        Ok(Self {
            client,
            sampler: Sampler::start(status.cpu)?,
            stall_detector: StallDetector::start(),
            recording: Recording {
                status,
                is_emulated: machine::is_emulated(),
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
        let shows_segments =
            |pid: Pid| processes.get(&pid.0).is_some_and(|process| process.busy_ns.is_some());
        self.sampler.search(shows_segments);
        Ok(())
    }

    /// Stops the threads.
    pub fn finish(self) -> Recording {
        Recording {
            threads: self.sampler.finish(),
            stalls: self.stall_detector.finish(),
            ..self.recording
        }
    }
}
