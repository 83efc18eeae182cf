//! What an incident is made from, and how it is handed in.

use crate::control::losses::Affected;
use crate::control::recorder::Subject;
use crate::control::trust::is_trusted;
use gpuprio_api::follow::{Batch, Span};
use gpuprio_api::incident::{Incident, Override};
use gpuprio_api::timeline::Timeline;
use gpuprio_core::Pid;
use std::collections::{BTreeMap, HashMap};

/// For how long spans are kept, and so how far back a trace and an explanation can reach.
pub const MEMORY_NS: u64 = 3_000_000_000;
/// So many jobs and segments of a batch are kept for one user or container that is not trusted.
const SPANS_PER_TENANT: usize = 512;

/// The recent past.
#[derive(Default)]
pub struct Scene {
    pub timeline: Timeline,
    /// Also of those that have left, for as long as the timeline has them.
    pub subjects: BTreeMap<Pid, Subject>,
}

impl Scene {
    /// Past its tenant's limit, a process keeps one span for all of its segments, and few jobs.
    pub fn add(&mut self, mut batch: Batch) {
        let mut counts = HashMap::<_, usize>::new();
        for track in &mut batch.tracks {
            track.bursts = Vec::new();
            let owner = self.subjects[&Pid(track.pid)].who.owner;
            let count = counts.entry(owner.tenant()).or_default();
            *count += track.segments.len() + track.jobs.len();
            if *count > SPANS_PER_TENANT && !(is_trusted(owner.user) && owner.container.is_none()) {
                let whole = track.segments.first().zip(track.segments.last());
                track.segments =
                    Vec::from_iter(whole.map(|(it, last)| Span { start: it.start, ..*last }));
                track.jobs.truncate(2);
            }
        }
        self.timeline.add(batch);
    }

    pub fn overrides(&self) -> impl Iterator<Item = Override> {
        self.subjects.values().filter(|subject| !subject.has_left).filter_map(|subject| {
            let Affected { pid, title, .. } = &subject.who;
            Some(Override { name: title.clone(), pid: pid.0, priority: subject.set? })
        })
    }
}

/// An incident as it stands now. One with an id replaces what that was before.
pub struct Report<'a> {
    pub id: &'a mut Option<u64>,
    /// In nanoseconds of `CLOCK_MONOTONIC`.
    pub time: u64,
    pub who: Option<&'a Affected>,
    pub incident: Incident,
}
