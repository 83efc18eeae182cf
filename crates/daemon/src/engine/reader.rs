//! How the engine reads one process's page.

use super::open_query::OpenQuery;
use super::ring_limit::RingLimit;
use crate::activity::ActivitySource;
use gpuprio_policy::{Beat, Event, Pid, Scheduler, Time, WorkEvent};
use gpuprio_protocol::{Activity, Annex, Claim, Page, SLOTS, SlotState, Slots};
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use std::sync::Arc;
use std::time::Duration;

/// Nothing is ever read from a doorbell, so only its edges count.
pub const EDGES: EpollFlags = EpollFlags::EPOLLIN.union(EpollFlags::EPOLLET);
/// How often the page of a client that has rung too often is read.
const MUTED_POLL_INTERVAL: Duration = Duration::from_micros(500);

/// What says when a process is busy.
#[derive(Clone, Default, PartialEq)]
pub struct Sources {
    /// Without this one, it never is.
    pub main: Option<Arc<ActivitySource>>,
    /// The poller's, beside an interposer that does not see all work.
    pub unseen: Option<Arc<ActivitySource>>,
    /// Work that claims nothing is best effort and has no deadline. So the client is
    /// heard only once it has other work.
    pub is_only_heard_if_split: bool,
    /// The engine's GPU, if there are several. Their engines then share the doorbells, so none
    /// may ask not to be rung.
    pub gpu: Option<usize>,
    /// If its steady periodic work counts before it comes: how long before.
    pub lead: Option<Duration>,
}

impl Sources {
    fn iter(&self) -> impl Iterator<Item = &Arc<ActivitySource>> {
        self.main.iter().chain(&self.unseen)
    }
}

/// What each slot has said. A client that is not split has only the first.
pub type Readings = [Option<SlotState>; SLOTS];

fn is_busy(state: &SlotState) -> bool {
    state.activity == Activity::Busy
}

/// The work of two sources, as one slot's. `known` is what that has said before.
fn either(own: SlotState, unseen: Activity, known: Option<SlotState>, now: Time) -> SlotState {
    let activity = match (own.activity, unseen) {
        (Activity::IdleSince(one), Activity::IdleSince(other)) => {
            Activity::IdleSince(one.max(other))
        }
        _ => Activity::Busy,
    };
    SlotState { activity, start: start_as_seen(known, activity, now), ..own }
}

/// The start of a segment, for a source that does not say.
fn start_as_seen(known: Option<SlotState>, activity: Activity, now: Time) -> Time {
    match (known, activity) {
        (Some(known), _) if is_busy(&known) || known.activity == activity => known.start,
        (_, Activity::IdleSince(end)) => end.min(now),
        (_, Activity::Busy) => now,
    }
}

/// The first page, as one slot.
fn whole(page: &Page, known: Option<SlotState>, now: Time) -> SlotState {
    let activity = page.activity();
    let stated = page.history().tally().map(|tally| tally.start()).filter(|start| !start.is_zero());
    let start = stated.unwrap_or_else(|| start_as_seen(known, activity, now));
    SlotState { claim: Claim::default(), start, activity }
}

pub struct PageReader {
    pid: Pid,
    sources: Sources,
    open_query: OpenQuery,
    /// What the main source has said, and whether anybody has yet to take that.
    readings: Readings,
    are_readings_fresh: bool,
    /// What the scheduler was last told.
    told: Readings,
    /// The starts of each slot's segments.
    beats: [Beat; SLOTS],
    next_read: Option<Time>,
    is_listening: bool,
    ring_limit: RingLimit,
}

impl PageReader {
    pub fn new(pid: Pid) -> Self {
        Self {
            pid,
            sources: Sources::default(),
            open_query: OpenQuery::default(),
            readings: Readings::default(),
            are_readings_fresh: false,
            told: Readings::default(),
            beats: Default::default(),
            next_read: None,
            is_listening: false,
            ring_limit: RingLimit::default(),
        }
    }

    /// Reads `sources` from now on. The caller keeps the old ones, so they are not freed here.
    pub fn follow(&mut self, sources: Sources, epoll: &Epoll) {
        self.stop_listening(epoll);
        self.sources = sources;
        self.next_read = Some(Time::ZERO);
    }

    /// The doorbell has been rung.
    pub fn hear_ring(&mut self, now: Time, epoll: &Epoll) {
        self.ring_limit.count_ring(now);
        if self.ring_limit.muted_until(now).is_some() {
            self.stop_listening(epoll);
        }
        self.next_read = Some(now);
    }

    fn listen(&mut self, epoll: &Epoll) {
        let ring = EpollEvent::new(EDGES, self.pid.0 as u64);
        self.is_listening = true;
        if !self.sources.iter().all(|source| epoll.add(source.doorbell(), ring).is_ok()) {
            self.stop_listening(epoll);
        }
    }

    fn stop_listening(&mut self, epoll: &Epoll) {
        if std::mem::take(&mut self.is_listening) {
            for source in self.sources.iter() {
                // Closing our descriptor would not do: the client has the same file.
                let _ = epoll.delete(source.doorbell());
            }
        }
    }

    pub fn stuck_queries(&self) -> u64 {
        self.open_query.stuck_count
    }

    pub fn next_read(&self) -> Option<Time> {
        self.next_read
    }

    /// Has the page read no later than `time`.
    pub fn read_by(&mut self, time: Time) {
        self.next_read = Some(self.next_read.map_or(time, |next| next.min(time)));
    }

    /// What the main source has said, once after each read.
    pub fn take_readings(&mut self) -> Option<Readings> {
        std::mem::take(&mut self.are_readings_fresh).then_some(self.readings)
    }

    /// `None` unless the client's slots count.
    pub fn annex(&self) -> Option<&Annex> {
        let main = self.sources.main.as_ref()?;
        main.annex().filter(|_| main.page().is_split())
    }

    /// The pages whose own activity counts.
    fn whole_pages(&self, annex: Option<&Annex>) -> impl Iterator<Item = &Page> {
        let main = self.sources.main.iter().take(usize::from(annex.is_none()));
        main.chain(&self.sources.unseen).map(|source| source.page())
    }

    fn want_rings(&self, annex: Option<&Annex>) {
        for page in self.whole_pages(annex) {
            page.want_ring(self.is_listening || self.sources.gpu.is_some());
        }
        if let Some(annex) = annex.filter(|_| self.is_listening) {
            annex.want_rings();
        }
    }

    fn spare_rings(&self, annex: Option<&Annex>, slots: Slots) {
        for page in self.whole_pages(annex).filter(|_| slots & 1 != 0) {
            page.want_ring(false);
        }
        if let Some(annex) = annex {
            annex.spare_rings(slots);
        }
    }

    /// Tells the scheduler what the page says.
    pub fn read_if_due(&mut self, now: Time, scheduler: &mut Scheduler, epoll: &Epoll) {
        if self.next_read.take_if(|at| *at <= now).is_none() {
            return;
        }
        if !self.is_listening && self.ring_limit.muted_until(now).is_none() {
            self.listen(epoll);
        }
        let is_heard = self.annex().is_some() || !self.sources.is_only_heard_if_split;
        // The copy is not the last, so nothing is freed here.
        match self.sources.main.clone().filter(|_| is_heard) {
            Some(main) => self.read(&main, now, scheduler),
            None => {
                self.release(now, scheduler);
                self.next_read = self.ring_limit.muted_until(now);
            }
        }
    }

    fn release(&mut self, now: Time, scheduler: &mut Scheduler) {
        self.told = Readings::default();
        // Only an admission can fail.
        let _ = scheduler.apply(now, self.pid, Event::Release);
    }

    fn read(&mut self, main: &ActivitySource, now: Time, scheduler: &mut Scheduler) {
        let annex = main.annex().filter(|_| main.page().is_split());
        self.want_rings(annex);
        let known = std::mem::take(&mut self.readings)[0];
        match annex {
            Some(annex) => {
                self.readings = std::array::from_fn(|slot| Some(self.slot_here(annex, slot)))
            }
            None => self.readings[0] = Some(whole(main.page(), known, now)),
        }
        self.are_readings_fresh = true;
        let claims_work = self.readings.iter().flatten().any(is_busy);
        let query = main.page().open_query().filter(|_| claims_work);
        let stuck_since = self.open_query.observe(query, now);
        for slot in 0..SLOTS {
            self.tell(slot, self.state_of(slot, stuck_since, now), now, scheduler);
        }
        scheduler.report(
            now,
            self.pid,
            WorkEvent::Rest(annex.map(Annex::rest).unwrap_or_default()),
        );

        // What lingers holds the GPU anyway, so it can spare the ring.
        let linger_end = scheduler.linger_end(self.pid);
        if linger_end.is_some() && self.sources.gpu.is_none() {
            self.spare_rings(annex, scheduler.lingering(self.pid));
        }
        let query_check = claims_work.then(|| self.open_query.next_check(now));
        self.next_read = match self.is_listening {
            true => linger_end.into_iter().chain(query_check).min(),
            false => Some(now + MUTED_POLL_INTERVAL),
        };
    }

    /// A slot of another GPU's has never had work here.
    fn slot_here(&self, annex: &Annex, slot: usize) -> SlotState {
        let state = annex.slot(slot);
        if self.sources.gpu.is_none_or(|gpu| annex.gpus_of_slot(slot) & 1 << gpu != 0) {
            return state;
        }
        SlotState { start: Time::ZERO, activity: Activity::IdleSince(Time::ZERO), ..state }
    }

    /// What counts of a slot's last reading.
    fn state_of(&self, slot: usize, stuck_since: Option<Time>, now: Time) -> Option<SlotState> {
        let mut state = self.readings[slot]?;
        if let Some(since) = stuck_since.filter(|_| is_busy(&state)) {
            state.activity = Activity::IdleSince(since);
        }
        Some(match self.sources.unseen.as_ref().filter(|_| slot == 0) {
            Some(unseen) => either(state, unseen.page().activity(), self.told[0], now),
            None => state,
        })
    }

    /// A segment has begun. The client's word for its `start` is taken only if that was just now.
    fn foresee(
        &mut self,
        slot: usize,
        claim: Claim,
        start: Time,
        now: Time,
        scheduler: &mut Scheduler,
    ) {
        let Some(length) = self.sources.lead else { return };
        let start = start.clamp(now.saturating_sub(length), now);
        if let Some(lead) = self.beats[slot].observe(start, length) {
            scheduler.report(now, self.pid, WorkEvent::Expect { slot, claim, lead });
        }
    }

    fn tell(
        &mut self,
        slot: usize,
        state: Option<SlotState>,
        now: Time,
        scheduler: &mut Scheduler,
    ) {
        let before = std::mem::replace(&mut self.told[slot], state);
        let Some(SlotState { claim, start, activity }) = state else {
            if before.is_some() {
                scheduler.report(now, self.pid, WorkEvent::Idle { slot, since: Time::ZERO });
            }
            return;
        };
        // A new time of idleness shows a segment that we did not see begin.
        let is_news = |before: SlotState| match activity {
            Activity::Busy => Some(before) != state,
            Activity::IdleSince(_) => before.activity != activity,
        };
        if before.is_none_or(is_news) {
            scheduler.report(now, self.pid, WorkEvent::Busy { slot, claim, segment: start });
            if before.is_some_and(|before| before.start != start) {
                self.foresee(slot, claim, start, now, scheduler);
            }
            if let Activity::IdleSince(since) = activity {
                scheduler.report(now, self.pid, WorkEvent::Idle { slot, since });
            }
        }
    }
}
