//! The incidents that are kept: for each rule and user, the worst and the latest.

use super::scene::{MEMORY_NS, Scene};
use crate::control::losses::Affected;
use crate::control::trust::Owner;
use gpuprio_api::follow::{Batch, Span};
use gpuprio_api::incident::{Incident, IncidentKind};
use gpuprio_core::Pid;
use gpuprio_linux::UserId;
use jiff::SignedDuration;
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use strum::VariantArray;

pub const SHELVES: usize = 32;
/// On a shelf, of each kind.
const LATEST: usize = 16;
const WORST: usize = 8;
/// Beside its worst miss, a shelf has a trace of the worst that is at most this old.
const RECENT: SignedDuration = SignedDuration::from_hours(24);
const MOST_SPANS: u64 = 1500;
/// In bytes.
const LONGEST_NAME: usize = 128;
const LONGEST_DETAIL: usize = 768;

/// An incident, with what decides who may see how much of it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    pub incident: Incident,
    /// The processes that it names, its own among them.
    pub people: BTreeMap<i32, Affected>,
}

/// The seconds before a miss.
#[derive(Serialize, Deserialize)]
pub struct Trace {
    pub batch: Batch,
    pub owners: BTreeMap<i32, Owner>,
}

/// The incidents of one user under one rule, or under none. The oldest is first.
#[derive(Clone, Serialize, Deserialize)]
pub struct Shelf {
    user: UserId,
    rule: Option<String>,
    pub entries: Vec<Arc<Entry>>,
}

/// A copy is cheap, and shares all that does not change afterwards.
#[derive(Clone, Default)]
pub struct Archive {
    pub shelves: Vec<Arc<Shelf>>,
    /// By the id of their incident.
    pub traces: BTreeMap<u64, Arc<Trace>>,
    last_id: u64,
    is_changed: bool,
}

fn shorten(text: &mut String, length: usize) {
    let end = (0..=length.min(text.len())).rfind(|end| text.is_char_boundary(*end));
    text.truncate(end.unwrap_or(0));
}

impl Entry {
    pub(super) fn new(mut incident: Incident, who: Option<&Affected>, scene: &Scene) -> Self {
        if let Some(who) = who {
            incident.name.clone_from(&who.title);
            incident.pid = Some(who.pid.0);
            incident.rule.clone_from(&who.rule);
        }
        incident.set.truncate(WORST);
        let holders = incident.miss.iter_mut().flat_map(|miss| &mut miss.held_by);
        let others = holders.map(|it| (it.pid, &mut it.name));
        let mut people = BTreeMap::new();
        for (pid, name) in others.chain(incident.set.iter_mut().map(|it| (it.pid, &mut it.name))) {
            shorten(name, LONGEST_NAME);
            people.extend(scene.subjects.get(&Pid(pid)).map(|subject| (pid, subject.who.clone())));
        }
        people.extend(who.map(|who| (who.pid.0, who.clone())));
        for person in people.values_mut() {
            (person.title, person.rule) = Default::default();
        }
        for name in incident.rule.iter_mut().chain([&mut incident.name]) {
            shorten(name, LONGEST_NAME);
        }
        shorten(&mut incident.detail, LONGEST_DETAIL);
        Self { incident, people }
    }

    /// `None` if it is no process's.
    pub fn subject(&self) -> Option<&Affected> {
        self.people.get(&self.incident.pid?)
    }
}

impl Trace {
    /// It is as long as its size allows.
    fn of(scene: &Scene) -> Self {
        let end = scene.timeline.covers.end;
        let mut length = MEMORY_NS;
        loop {
            let batch = scene.timeline.during(&Span::new(end.saturating_sub(length), end));
            if batch.weight() <= MOST_SPANS || length == 0 {
                let owners = scene.subjects.iter().map(|(pid, it)| (pid.0, it.who.owner));
                return Self { batch, owners: owners.collect() };
            }
            length /= 2;
        }
    }
}

impl Shelf {
    fn incidents(&self) -> impl DoubleEndedIterator<Item = &Incident> {
        self.entries.iter().map(|entry| &entry.incident)
    }

    /// The misses that deserve a trace, by their ids.
    fn worst_misses(&self) -> BTreeSet<u64> {
        let misses = || self.incidents().filter(|it| it.kind == IncidentKind::Miss);
        let Some(newest) = misses().next_back() else { return BTreeSet::new() };
        // Only the newest can still get one.
        let traced = || misses().filter(|it| it.has_trace || it.id == newest.id);
        let rank = |it: &&Incident| (it.severity(), Reverse(it.id));
        let recent = traced().filter(|it| newest.time.duration_since(it.time).abs() < RECENT);
        [traced().max_by_key(rank), recent.max_by_key(rank)]
            .iter()
            .flatten()
            .map(|it| it.id)
            .collect()
    }

    fn thin_out(&mut self) {
        let mut kept = self.worst_misses();
        for kind in IncidentKind::VARIANTS {
            let mut all: Vec<_> = self.incidents().rev().filter(|it| it.kind == *kind).collect();
            kept.extend(all.iter().take(LATEST).map(|it| it.id));
            let mut causes = BTreeSet::new();
            kept.extend(all.iter().filter(|it| causes.insert(&it.cause)).map(|it| it.id));
            all.sort_by_key(|it| Reverse(it.severity()));
            kept.extend(all.iter().take(WORST).map(|it| it.id));
        }
        self.entries.retain(|entry| kept.contains(&entry.incident.id));
    }
}

impl Archive {
    pub(super) fn new(shelves: Vec<Arc<Shelf>>, traces: BTreeMap<u64, Arc<Trace>>) -> Self {
        let mut archive = Self { shelves, traces, ..Self::default() };
        archive.last_id = archive.entries().map(|entry| entry.incident.id).max().unwrap_or(0);
        archive
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.shelves.iter().flat_map(|shelf| &shelf.entries).map(|entry| &**entry)
    }

    pub(super) fn take_is_changed(&mut self) -> bool {
        std::mem::take(&mut self.is_changed)
    }

    /// A new shelf takes the place of the stalest of the user who has the most.
    fn shelf_for(&mut self, user: UserId, rule: &Option<String>) -> &mut Shelf {
        let known = self.shelves.iter().position(|it| it.user == user && it.rule == *rule);
        let index = known.unwrap_or_else(|| {
            let new = Arc::new(Shelf { user, rule: rule.clone(), entries: Vec::new() });
            if self.shelves.len() < SHELVES {
                self.shelves.push(new);
                return self.shelves.len() - 1;
            }
            let rank = |index: &usize| {
                let shelf = &self.shelves[*index];
                let count = self.shelves.iter().filter(|other| other.user == shelf.user).count();
                // Any container can pick a user, but not a rule.
                (shelf.rule.is_some(), Reverse(count), shelf.incidents().last().map(|it| it.id))
            };
            let index = (0..SHELVES).min_by_key(rank).unwrap_or(0);
            self.shelves[index] = new;
            index
        });
        Arc::make_mut(&mut self.shelves[index])
    }

    /// Replaces the incident with this `id`, or adds a new one. Returns its id.
    pub(super) fn put(&mut self, id: Option<u64>, mut entry: Entry, scene: &Scene) -> u64 {
        self.last_id += u64::from(id.is_none());
        let id = id.unwrap_or(self.last_id);
        let user = entry.subject().map_or(UserId::ROOT, |who| who.owner.user);
        let shelf = self.shelf_for(user, &entry.incident.rule);
        entry.incident.id = id;
        entry.incident.has_trace = entry.incident.kind == IncidentKind::Miss;
        shelf.entries.retain(|other| other.incident.id != id);
        let place = shelf.entries.partition_point(|other| other.incident.id < id);
        shelf.entries.insert(place, entry.into());
        let traced = shelf.worst_misses();
        for entry in &mut shelf.entries {
            if entry.incident.has_trace && !traced.contains(&entry.incident.id) {
                Arc::make_mut(entry).incident.has_trace = false;
            }
        }
        shelf.thin_out();
        if traced.contains(&id) {
            self.traces.insert(id, Trace::of(scene).into());
        }
        let wanted = self.entries().filter(|it| it.incident.has_trace).map(|it| it.incident.id);
        let wanted: BTreeSet<_> = wanted.collect();
        self.traces.retain(|id, _| wanted.contains(id));
        self.is_changed = true;
        id
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use gpuprio_api::incident::Miss;
    use jiff::Timestamp;

    fn put(archive: &mut Archive, user: u32, rule: Option<&str>, hour: i64, late_us: u64) -> u64 {
        let owner = Owner { user: UserId(user), container: None };
        let who = Affected { rule: rule.map(Into::into), ..Affected::unnamed(Pid(7), owner) };
        let incident = Incident {
            time: Timestamp::from_second(3600 * hour).unwrap(),
            miss: Some(Miss { response_us: late_us, ..Miss::default() }),
            ..Incident::default()
        };
        let scene = Scene::default();
        archive.put(None, Entry::new(incident, Some(&who), &scene), &scene)
    }

    #[test]
    fn the_worst_and_the_latest_stay_and_so_does_a_trace_of_todays_worst() {
        let mut archive = Archive::default();
        let worst = put(&mut archive, 0, None, 0, 900);
        let todays = put(&mut archive, 0, None, 30, 500);
        let last = (0..1000).map(|_| put(&mut archive, 0, None, 31, 1)).last().unwrap();
        let ids: Vec<_> = archive.entries().map(|entry| entry.incident.id).collect();
        assert_eq!(ids, Vec::from_iter([worst, todays].into_iter().chain(last - 15..=last)));
        assert!(archive.traces.keys().eq(&[worst, todays]));
    }

    #[test]
    fn no_flood_of_others_displaces_a_rules_incident() {
        let mut archive = Archive::default();
        let own = put(&mut archive, 1000, Some("camera"), 0, 1);
        for user in 0..200 {
            put(&mut archive, user, None, 1, 900);
            put(&mut archive, 2000, Some("camera"), 1, 900);
            put(&mut archive, 2000, Some(&user.to_string()), 1, 900);
        }
        assert_eq!(archive.shelves.len(), SHELVES);
        assert!(archive.entries().any(|entry| entry.incident.id == own));
    }
}
