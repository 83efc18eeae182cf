//! One process in the engine.

use super::events::{EventKind, EventWriter};
use super::reader::{PageReader, Sources};
use super::status::ClientStatus;
use crate::driver::{Access, Target};
use gpuprio_policy::{Pid, Standing, Terms, Time};
use nix::sys::epoll::Epoll;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// All that the control thread decides about a process.
#[derive(Clone)]
pub struct ClientConfig {
    pub pid: Pid,
    pub terms: Terms,
    pub activity: Sources,
    pub access: Access,
    pub status: Arc<ClientStatus>,
}

impl PartialEq for ClientConfig {
    fn eq(&self, other: &Self) -> bool {
        self.terms == other.terms && self.activity == other.activity && self.access == other.access
    }
}

#[derive(Clone, Copy, PartialEq)]
struct Shown {
    standing: Standing,
    is_throttled: bool,
    relief_slices: u64,
    stuck_queries: u64,
}

pub(super) struct ClientState {
    pub config: ClientConfig,
    pub reader: PageReader,
    /// What its status says.
    shown: Option<Shown>,
    /// The throttle that is in force has been counted for it.
    is_throttle_counted: bool,
}

impl ClientState {
    pub fn new(config: ClientConfig, epoll: &Epoll) -> Self {
        let mut reader = PageReader::new(config.pid);
        reader.follow(config.activity.clone(), epoll);
        Self { config, reader, shown: None, is_throttle_counted: false }
    }

    /// Returns the old config, to be freed on another thread.
    pub fn reconfigure(&mut self, config: ClientConfig, epoll: &Epoll) -> ClientConfig {
        self.reader.follow(config.activity.clone(), epoll);
        std::mem::replace(&mut self.config, config)
    }

    /// Returns its config, to be freed on another thread.
    pub fn leave(mut self, now: Time, epoll: &Epoll, events: &mut EventWriter) -> ClientConfig {
        self.show_parked(false, now, events);
        self.reader.follow(Sources::default(), epoll);
        self.config
    }

    /// Brings its status up to date, as of `now`.
    pub fn show(
        &mut self,
        target: &Target,
        is_throttled: bool,
        now: Time,
        events: &mut EventWriter,
    ) {
        let standing = target.standing;
        let stuck_queries = self.reader.stuck_queries();
        let shown =
            Shown { standing, is_throttled, relief_slices: target.relief_slices, stuck_queries };
        if self.shown.replace(shown) == Some(shown) {
            return;
        }
        let status = &self.config.status;
        let was_over_budget = status.is_over_budget.swap(standing.over_budget, Relaxed);
        if standing.over_budget && !was_over_budget {
            status.spent_budgets.fetch_add(1, Relaxed);
        }
        if is_throttled && standing.busy && !self.is_throttle_counted {
            status.throttles.fetch_add(1, Relaxed);
        }
        self.is_throttle_counted = is_throttled && (standing.busy || self.is_throttle_counted);
        status.is_throttled.store(is_throttled, Relaxed);
        status.relief_slices.store(target.relief_slices, Relaxed);
        status.stuck_queries.store(stuck_queries, Relaxed);
        status.is_busy.store(standing.busy, Relaxed);
        self.show_parked(standing.parked, now, events);
    }

    fn show_parked(&self, is_parked: bool, now: Time, events: &mut EventWriter) {
        let status = &self.config.status;
        match status.parked_since() {
            None if is_parked => status.begin_parking(now),
            Some(since) if !is_parked => {
                status.end_parking(now);
                events.write(EventKind::Parked(self.config.pid), since, now);
            }
            _ => {}
        }
    }
}
