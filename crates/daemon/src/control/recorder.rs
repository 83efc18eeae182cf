//! Gathers what has happened to each client, while anybody follows.

use super::burst_reader::BurstReader;
use super::client::Client;
use super::trust::Owner;
use crate::activity::ActivitySource;
use crate::driver::Driver;
use crate::engine::{ClientStatus, Engines, EventKind};
use gpuprio_api::follow::{Batch, Span, Track};
use gpuprio_config::Policy;
use gpuprio_core::{GpuSet, Pid, Time, Uuid};
use gpuprio_linux::clock::{self, nanos};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A client may take this long to write that its segment goes on after all.
const SETTLING: Duration = Duration::from_millis(1);

pub struct Recorder {
    engines: Rc<Engines>,
    clients: BTreeMap<Pid, RecordedClient>,
    last_batch_time: Time,
}

/// All that is new.
pub struct Recording {
    /// Without its tracks.
    pub batch: Batch,
    /// Each with the user whose process it is.
    pub tracks: Vec<(Owner, Track)>,
}

struct RecordedClient {
    owner: Owner,
    name: String,
    priority: u8,
    /// By the index of their GPU.
    statuses: Vec<Arc<ClientStatus>>,
    /// The GPUs that it was last known to use.
    gpus: GpuSet,
    page: Option<Arc<ActivitySource>>,
    segments: SegmentReader,
    has_left: bool,
}

#[derive(Default)]
struct SegmentReader {
    source: Option<Arc<ActivitySource>>,
    linger: Duration,
    /// How many of the source's segments are dealt with. `None` before the first look.
    known: Option<u64>,
    /// Since when the source has been written no more.
    ended: Option<Time>,
    bursts: Option<BurstReader>,
}

impl SegmentReader {
    fn follow(&mut self, source: Option<&Arc<ActivitySource>>) {
        if source.is_none() {
            // The old source is kept, for the segments that are yet to be read.
            self.ended.get_or_insert_with(clock::now);
        } else if source != self.source.as_ref() {
            self.source = source.cloned();
            self.known = None;
            self.ended = None;
        }
    }

    fn read_bursts(&mut self, is_wanted: bool, now: Time, track: &mut Track) {
        let source = if is_wanted { self.source.as_ref() } else { None };
        self.bursts.take_if(|runs| source.is_none_or(|source| !runs.reads(source)));
        match &mut self.bursts {
            Some(runs) => runs.read(nanos(now), track),
            None => self.bursts = source.map(BurstReader::start),
        }
    }

    /// The new segments, and how many were overwritten unread.
    fn read(&mut self, since: Time, now: Time) -> (Vec<Span>, u64) {
        let history = self.source.as_ref().map(|source| &source.page().history);
        let found = history.and_then(|h| h.after(self.known.unwrap_or(0))).unwrap_or_default();
        let (Some(&(first, _)), Some(&(last, _))) = (found.first(), found.last()) else {
            return (Vec::new(), 0);
        };
        let is_first_look = self.known.is_none();
        let lost = self.known.map_or(0, |known| (first - 1 - known).min(u32::MAX.into()));
        let mut spans = Vec::new();
        for (number, segment) in found {
            let end = segment.end.or(self.ended).unwrap_or(now).min(now);
            let mut span = Span::new(nanos(segment.start), nanos(end));
            span.open =
                number == last && self.ended.is_none() && end + self.linger + SETTLING > now;
            span.pauses = nanos(segment.pauses).min(span.length());
            span.launches = segment.launches;
            span.explicit = segment.explicit;
            self.known = Some(number - u64::from(span.open));
            // A page that has just been sent holds only the last segment.
            if !segment.start.is_zero() && (!is_first_look || span.open || end >= since) {
                spans.push(span);
            }
        }
        (spans, lost)
    }
}

impl RecordedClient {
    /// Its interposer tells of a new GPU before the control thread hears of it.
    fn gpus(&self) -> GpuSet {
        self.gpus | self.page.as_ref().map_or(GpuSet::NONE, |page| page.gpus())
    }

    /// The parking that still goes on, each with the index of its GPU.
    fn open_parking(&self, now: Time) -> impl Iterator<Item = (usize, Span)> {
        let statuses = if self.has_left { &[] } else { &self.statuses[..] };
        statuses.iter().enumerate().filter_map(move |(gpu, status)| {
            let mut span = Span::new(nanos(status.parked_since()?), nanos(now));
            span.open = true;
            Some((gpu, span))
        })
    }
}

fn follow(engines: &Engines, is_followed: bool) {
    drop(engines.take_events());
    for status in engines.statuses() {
        status.lost_events.store(0, Relaxed);
        status.is_followed.store(is_followed, Relaxed);
    }
}

impl Recorder {
    pub fn new(engines: Rc<Engines>) -> Self {
        follow(&engines, true);
        Self { engines, clients: BTreeMap::new(), last_batch_time: clock::now() }
    }

    /// Called whenever a client may have changed.
    pub fn update(&mut self, client: &Client, policy: &Policy, driver: &dyn Driver) {
        let terms = client.terms(policy);
        let before = self.clients.remove(&client.pid());
        let mut segments = before.map(|before| before.segments).unwrap_or_default();
        segments.linger = terms.linger;
        segments.follow(client.activity(policy.settings.mode));
        let recorded = RecordedClient {
            owner: client.owner(),
            name: client.title(),
            priority: terms.priority.get(),
            statuses: client.sides.statuses().cloned().collect(),
            gpus: (0..self.engines.count()).filter(|gpu| client.gpus(driver).has(*gpu)).collect(),
            page: client.page().cloned(),
            segments,
            has_left: false,
        };
        self.clients.insert(client.pid(), recorded);
    }

    /// The client is in one more batch.
    pub fn remove(&mut self, pid: Pid) {
        if let Some(client) = self.clients.get_mut(&pid) {
            client.has_left = true;
            client.segments.follow(None);
        }
    }

    /// `wants_bursts` says whose threads are to be recorded.
    pub fn gather(&mut self, gpus: &[Uuid], wants_bursts: impl Fn(Owner) -> bool) -> Recording {
        let mut batch = Batch::default();
        // Where there is only one, a batch need not name it.
        if gpus.len() > 1 {
            batch.gpus = gpus.iter().map(ToString::to_string).collect();
        }
        let on = |gpus: GpuSet, span: Span| Span { gpus, ..span };
        let mut events = BTreeMap::<Pid, Track>::new();
        for (gpu, event) in self.engines.take_events() {
            let mut span = on(GpuSet::only(gpu), Span::new(nanos(event.start), nanos(event.end)));
            match event.kind {
                EventKind::Parked(pid) => events.entry(pid).or_default().parked.push(span),
                EventKind::Part(pid, priority) => {
                    span.priority = priority.get();
                    events.entry(pid).or_default().parts.push(span);
                }
                EventKind::Lead { pid, was_in_vain } => {
                    span.failed = was_in_vain;
                    events.entry(pid).or_default().leads.push(span);
                }
                EventKind::Miss(pid, priority) => {
                    span.priority = priority.get();
                    events.entry(pid).or_default().misses.push(span);
                }
                EventKind::DriverCall { failed } => {
                    span.failed = failed;
                    batch.calls.push(span);
                }
            }
        }
        let now = clock::now();
        let since = std::mem::replace(&mut self.last_batch_time, now);
        batch.time = nanos(now);
        batch.lost = self.engines.statuses().iter().map(|it| it.lost_events.swap(0, Relaxed)).sum();
        batch.calls.sort_by_key(|call| call.start);

        let mut tracks = Vec::new();
        for (pid, client) in &mut self.clients {
            let (segments, lost) = client.segments.read(since, now);
            batch.lost += lost;
            let mut track = events.remove(pid).unwrap_or_default();
            let used = client.gpus();
            track.segments = segments.into_iter().map(|span| on(used, span)).collect();
            client.segments.read_bursts(wants_bursts(client.owner), clock::now(), &mut track);
            track
                .parked
                .extend(client.open_parking(now).map(|(gpu, span)| on(GpuSet::only(gpu), span)));
            track.parked.retain(|span| used.covers(span.gpus));
            if track != Track::default() {
                track.pid = pid.0;
                track.name.clone_from(&client.name);
                track.priority = client.priority;
                tracks.push((client.owner, track));
            }
        }
        self.clients.retain(|_, client| !client.has_left);
        Recording { batch, tracks }
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        follow(&self.engines, false);
    }
}
