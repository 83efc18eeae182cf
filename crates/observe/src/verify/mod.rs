//! Where a running system departs from a task set.

mod binding;
mod departure;
mod snapshot;
mod state;
mod timing;

pub use departure::{BoundAssumption, Departure};
pub use snapshot::{SeenProcess, SeenThread, Snapshot};

use crate::{Stalls, segments};
use binding::Bindings;
use gpuprio_analysis::{Invalid, SAFE, Variant, assign};
use gpuprio_api::status::Status;
use gpuprio_api::timeline::Timeline;
use gpuprio_taskset::TaskFile;
use std::time::Duration;
use timing::{Candidate, Timing};

/// Events are kept for a few periods, but within these limits.
const SHORTEST_MEMORY: Duration = Duration::from_secs(2);
const LONGEST_MEMORY: Duration = Duration::from_secs(20);

/// Compares one look after another with a task set.
pub struct Verifier<'a> {
    file: &'a TaskFile,
    variant: Variant,
    /// The file's GPU priorities and those that `--assign` finds. Either may be in force.
    candidates: Vec<Candidate>,
    /// What the last look showed. A state counts once it has been seen twice in a row.
    suspicions: Vec<Departure>,
    last_status: Option<Status>,
}

impl<'a> Verifier<'a> {
    /// Fails if the set is not valid with any GPU priorities.
    pub fn new(file: &'a TaskFile, variant: Variant) -> Result<Self, Invalid> {
        let assigned = Candidate::new(assign(&file.set, variant, SAFE)?, variant)?;
        let given = Candidate::new(file.set.clone(), variant).ok();
        let candidates = given.into_iter().chain([assigned]).collect();
        Ok(Self { file, variant, candidates, suspicions: Vec::new(), last_status: None })
    }

    /// How much of the past [`Self::check`] needs.
    pub fn memory(&self) -> Duration {
        let users = self.file.set.tasks.iter().filter(|task| task.uses_gpu());
        let longest = users.map(|task| task.period).max().unwrap_or_default();
        (8 * longest).clamp(SHORTEST_MEMORY, LONGEST_MEMORY)
    }

    /// Whether a process that does not use the GPU may be one of the tasks.
    pub fn is_task(&self, process: &SeenProcess) -> bool {
        (0..self.file.set.tasks.len()).any(|task| binding::fits(self.file, task, process))
    }

    /// The departures that stand now.
    pub fn check(
        &mut self,
        snapshot: &Snapshot,
        timeline: &Timeline,
        stalls: &Stalls,
    ) -> Vec<Departure> {
        let segments = segments::by_process(timeline, stalls);
        let bindings = Bindings::new(self.file, snapshot, timeline, &segments);
        let of_candidate = |candidate: &Candidate| {
            state::departures(&candidate.set, self.variant, snapshot, &bindings)
        };
        let states = self.candidates.iter().map(|candidate| (candidate, of_candidate(candidate)));
        let Some((candidate, seen)) = states.min_by_key(|(_, seen)| seen.len()) else {
            return Vec::new();
        };
        let before = std::mem::replace(&mut self.suspicions, seen.clone());
        let mut departures = seen;
        departures.retain(|departure| before.iter().any(|earlier| earlier.is_like(departure)));
        if let Some(last) = self.last_status.replace(snapshot.status.clone()) {
            departures.extend(state::throttles(&candidate.set, &last, &snapshot.status, &bindings));
        }
        let timing = Timing { candidate, variant: self.variant, timeline, stalls };
        departures.extend(timing.departures(&bindings));
        departures
    }
}
