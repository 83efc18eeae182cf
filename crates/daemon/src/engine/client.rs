//! One process in the engine.

use super::events::{EventKind, EventWriter};
use super::reader::PageReader;
use super::status::ClientStatus;
use crate::activity::ActivitySource;
use crate::driver::Access;
use gpuprio_policy::{Pid, Standing, Terms, Time};
use nix::sys::epoll::Epoll;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// All that the control thread decides about a process.
#[derive(Clone)]
pub struct ClientConfig {
    pub pid: Pid,
    pub terms: Terms,
    /// Says when it is busy. Without one, it never is.
    pub activity: Option<Arc<ActivitySource>>,
    pub access: Access,
    pub status: Arc<ClientStatus>,
}

impl PartialEq for ClientConfig {
    fn eq(&self, other: &Self) -> bool {
        self.terms == other.terms && self.activity == other.activity && self.access == other.access
    }
}

pub(super) struct ClientState {
    pub config: ClientConfig,
    pub reader: PageReader,
    /// What its status says.
    shown: Option<Standing>,
}

impl ClientState {
    pub fn new(config: ClientConfig, epoll: &Epoll) -> Self {
        let mut reader = PageReader::new(config.pid);
        reader.follow(config.activity.clone(), epoll);
        Self { config, reader, shown: None }
    }

    /// Returns the old config, to be freed on another thread.
    pub fn reconfigure(&mut self, config: ClientConfig, epoll: &Epoll) -> ClientConfig {
        self.reader.follow(config.activity.clone(), epoll);
        std::mem::replace(&mut self.config, config)
    }

    /// Returns its config, to be freed on another thread.
    pub fn leave(mut self, now: Time, epoll: &Epoll, events: &mut EventWriter) -> ClientConfig {
        self.show_parked(false, now, events);
        self.reader.follow(None, epoll);
        self.config
    }

    /// Brings its status up to date, as of `now`.
    pub fn show(&mut self, standing: Standing, now: Time, events: &mut EventWriter) {
        if self.shown == Some(standing) {
            return;
        }
        self.shown = Some(standing);
        let status = &self.config.status;
        status.is_over_budget.store(standing.over_budget, Relaxed);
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
