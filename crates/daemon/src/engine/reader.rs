//! How the engine reads one process's page, and how it bears a client that rings
//! too often.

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

pub struct PageReader {
    pid: Pid,
    /// Without one, the process is never busy.
    source: Option<Arc<ActivitySource>>,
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
            source: None,
            last_seen: None,
            next_read: None,
            is_listening: false,
            muted_until: Time::ZERO,
            window_end: Time::ZERO,
            rings: 0,
        }
    }

    /// Reads `source` from now on. The caller keeps the old one, so it is not freed here.
    pub fn follow(&mut self, source: Option<Arc<ActivitySource>>, epoll: &Epoll) {
        self.stop_listening(epoll);
        self.source = source;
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

    fn stop_listening(&mut self, epoll: &Epoll) {
        if self.is_listening
            && let Some(source) = &self.source
        {
            // Closing our descriptor would not do: the client has the same file.
            let _ = epoll.delete(source.doorbell());
        }
        self.is_listening = false;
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
        let Some(source) = &self.source else { return tell(Event::Release) };
        if !self.is_listening && now >= self.muted_until {
            let ring = EpollEvent::new(EDGES, pid.0 as u64);
            self.is_listening = epoll.add(source.doorbell(), ring).is_ok();
        }
        source.page().want_ring(self.is_listening);
        let activity = source.page().activity();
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
            source.page().want_ring(false);
        }
        self.next_read =
            if self.is_listening { linger_end } else { Some(now + MUTED_POLL_INTERVAL) };
    }
}
