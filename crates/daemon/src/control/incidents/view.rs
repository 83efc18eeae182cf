//! How much of the archive a viewer gets: no more than the status would show.

use super::archive::{Archive, Entry};
use crate::control::losses::Visibility;
use crate::control::trust::Owner;
use gpuprio_api::follow::Batch;
use gpuprio_api::incident::Incident;

const UNNAMED: &str = "another process";

fn view(entry: &Entry, visibility: &impl Fn(Owner) -> Visibility) -> Option<Incident> {
    let mut incident = entry.incident.clone();
    let mut is_whole = true;
    let holders = incident.miss.iter_mut().flat_map(|miss| &mut miss.held_by);
    let others = holders.map(|it| (&mut it.pid, &mut it.name));
    for (pid, name) in others.chain(incident.set.iter_mut().map(|it| (&mut it.pid, &mut it.name))) {
        let person = entry.people.get(pid);
        match (visibility(person.map_or(Owner::ROOT, |it| it.owner)), person) {
            (Visibility::Whole, _) => continue,
            (Visibility::ShortName, Some(person)) => name.clone_from(&person.short_name),
            _ => (*pid, *name) = (0, UNNAMED.into()),
        }
        is_whole = false;
    }
    // The words can name anybody.
    if let Some(miss) = &incident.miss
        && (!is_whole || visibility(Owner::ROOT) != Visibility::Whole)
    {
        incident.detail = miss.explanation();
    }
    let Some(subject) = entry.subject() else { return Some(incident) };
    let Incident { id, time, kind, pid, .. } = incident;
    match visibility(subject.owner) {
        Visibility::Whole => Some(incident),
        Visibility::ShortName => {
            let Incident { rule, cause, .. } = incident;
            let name = subject.short_name.clone();
            Some(Incident { id, time, kind, name, pid, rule, cause, ..Incident::default() })
        }
        Visibility::Hidden => None,
    }
}

impl Archive {
    /// The oldest is first.
    pub fn list(&self, visibility: impl Fn(Owner) -> Visibility) -> Vec<Incident> {
        let mut all: Vec<_> = self.entries().filter_map(|entry| view(entry, &visibility)).collect();
        for incident in &mut all {
            incident.has_trace &= self.traces.contains_key(&incident.id);
        }
        all.sort_by_key(|incident| incident.id);
        all
    }

    /// It has only the processes that the viewer could follow.
    pub fn trace(&self, id: u64, visibility: impl Fn(Owner) -> Visibility) -> Option<Batch> {
        let trace = self.traces.get(&id)?;
        let is_visible = |pid| {
            visibility(trace.owners.get(&pid).copied().unwrap_or(Owner::ROOT)) == Visibility::Whole
        };
        let entry = self.entries().find(|entry| entry.incident.id == id)?;
        let mut batch = trace.batch.clone();
        batch.tracks.retain(|track| is_visible(track.pid));
        is_visible(entry.incident.pid?).then_some(batch)
    }
}
