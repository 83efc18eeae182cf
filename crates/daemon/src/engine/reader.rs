//! How the engine reads one process's page, and how it bears a client that rings
//! too often.

use super::open_query::OpenQuery;
use crate::activity::ActivitySource;
use gpuprio_policy::{Event, Pid, Scheduler, Time};
use gpuprio_protocol::Activity;
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use std::sync::Arc;
use std::time::Duration;

/// Nothing is ever read from a doorbell, so only its edges count.
pub const EDGES: EpollFlags = EpollFlags::EPOLLIN.union(EpollFlags::EPOLLET);
/// A client that rings this often in [`RING_WINDOW`] is polled instead, for
/// [`MUTE_TIME`]. With the default `linger`, an honest one rings at most 100 times.
const RING_LIMIT: u32 = 128;
const RING_WINDOW: Duration = Duration::from_millis(10);
const MUTE_TIME: Duration = Duration::from_millis(100);
const MUTED_POLL_INTERVAL: Duration = Duration::from_micros(500);

/// What says when a process is busy.
#[derive(Clone, Default, PartialEq)]
pub struct Sources {
    /// Without this one, it never is.
    pub main: Option<Arc<ActivitySource>>,
    /// The poller's, beside an interposer that does not see all work.
    pub unseen: Option<Arc<ActivitySource>>,
}

impl Sources {
    fn iter(&self) -> impl Iterator<Item = &Arc<ActivitySource>> {
        self.main.iter().chain(&self.unseen)
    }

    fn want_ring(&self, is_wanted: bool) {
        for source in self.iter() {
            source.page().want_ring(is_wanted);
        }
    }
}

fn either(first: Activity, second: Activity) -> Activity {
    match (first, second) {
        (Activity::IdleSince(one), Activity::IdleSince(other)) => {
            Activity::IdleSince(one.max(other))
        }
        _ => Activity::Busy,
    }
}

pub struct PageReader {
    pid: Pid,
    sources: Sources,
    open_query: OpenQuery,
    last_seen: Option<Activity>,
    next_read: Option<Time>,
    is_listening: bool,
    muted_until: Time,
    window_end: Time,
    rings: u32,
}

impl PageReader {
    pub fn new(pid: Pid) -> Self {
        Self {
            pid,
            sources: Sources::default(),
            open_query: OpenQuery::default(),
            last_seen: None,
            next_read: None,
            is_listening: false,
            muted_until: Time::ZERO,
            window_end: Time::ZERO,
            rings: 0,
        }
    }

    /// Reads `sources` from now on. The caller keeps the old ones, so they are not freed here.
    pub fn follow(&mut self, sources: Sources, epoll: &Epoll) {
        self.stop_listening(epoll);
        self.sources = sources;
        self.last_seen = None;
        self.next_read = Some(Time::ZERO);
    }

    /// The doorbell has been rung.
    pub fn hear_ring(&mut self, now: Time, epoll: &Epoll) {
        if now >= self.window_end {
            self.window_end = now + RING_WINDOW;
            self.rings = 0;
        }
        self.rings += 1;
        if self.rings > RING_LIMIT {
            self.muted_until = now + MUTE_TIME;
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

    /// Tells the scheduler what the page says.
    pub fn read_if_due(&mut self, now: Time, scheduler: &mut Scheduler, epoll: &Epoll) {
        if self.next_read.take_if(|at| *at <= now).is_none() {
            return;
        }
        let pid = self.pid;
        // Only an admission can fail.
        let mut tell = |event| scheduler.apply(now, pid, event).unwrap_or_default();
        if !self.is_listening && now >= self.muted_until {
            self.listen(epoll);
        }
        let Some(main) = &self.sources.main else { return tell(Event::Release) };
        self.sources.want_ring(self.is_listening);
        let claimed = main.page().activity();
        let claims_work = claimed == Activity::Busy;
        let query = main.page().open_query().filter(|_| claims_work);
        let mut activity = self.open_query.observe(query, now).map_or(claimed, Activity::IdleSince);
        if let Some(unseen) = &self.sources.unseen {
            activity = either(activity, unseen.page().activity());
        }
        if self.last_seen != Some(activity) {
            self.last_seen = Some(activity);
            // A new time of idleness shows a segment that we did not see begin.
            tell(Event::Busy);
            if let Activity::IdleSince(since) = activity {
                tell(Event::Idle { since });
            }
        }
        // While it lingers it holds the GPU anyway, so it can spare the ring.
        let linger_end = scheduler.linger_end(pid);
        if linger_end.is_some() {
            self.sources.want_ring(false);
        }
        let query_check = claims_work.then(|| self.open_query.next_check(now));
        self.next_read = match self.is_listening {
            true => linger_end.into_iter().chain(query_check).min(),
            false => Some(now + MUTED_POLL_INTERVAL),
        };
    }
}
