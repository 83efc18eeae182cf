//! Feeds a [`Verifier`] with what goes on, for as long as anybody wants.

use super::error::Result;
use super::stalls::StallDetector;
use super::surveyor::Surveyor;
use crate::Stalls;
use crate::verify::{Departure, Snapshot, Verifier};
use gpuprio_api::timeline::Timeline;
use gpuprio_api::{Client, follow::Batch};
use gpuprio_linux::{clock, machine};
use std::time::Duration;

const CHECK_INTERVAL: Duration = Duration::from_millis(600);
/// Waking more often would take too much of a virtual core.
const DETECTOR_SLEEP: Duration = Duration::from_millis(12);

/// A comparison under way. It keeps only the recent past.
pub struct Watch<'a> {
    client: Client,
    verifier: Verifier<'a>,
    surveyor: Surveyor,
    timeline: Timeline,
    stall_detector: StallDetector,
    stalls: Stalls,
    next_check: u64,
}

impl<'a> Watch<'a> {
    /// Starts the threads that watch for stalls.
    pub fn start(client: Client, verifier: Verifier<'a>) -> Self {
        Self {
            client,
            verifier,
            surveyor: Surveyor::default(),
            timeline: Timeline::default(),
            stall_detector: StallDetector::start(DETECTOR_SLEEP),
            stalls: Stalls::default(),
            next_check: 0,
        }
    }

    /// Takes the daemon's next batch. Now and then, that leads to a check.
    pub fn add(&mut self, batch: Batch) -> Result<Vec<Departure>> {
        let time = batch.time;
        self.timeline.add(batch);
        if time < self.next_check {
            return Ok(Vec::new());
        }
        self.next_check = time + clock::nanos(CHECK_INTERVAL);
        self.check()
    }

    fn check(&mut self) -> Result<Vec<Departure>> {
        let memory = clock::nanos(self.verifier.memory());
        self.timeline.keep_last(memory);
        let status = self.client.status()?;
        let processes = self.surveyor.survey(&status, |process| self.verifier.is_task(process));
        let snapshot = Snapshot { status, linux_limit: machine::real_time_share(), processes };
        self.stall_detector.collect(&mut self.stalls);
        self.stalls.forget_before(self.timeline.covers.start.saturating_sub(memory));
        Ok(self.verifier.check(&snapshot, &self.timeline, &self.stalls))
    }
}
