//! One process in the engine.

use super::events::{EventKind, EventWriter};
use super::reader::{PageReader, Readings, Sources, is_divided};
use super::responses::{Outcome, OutcomeKind, ResponseMeter};
use super::status::{ClientStatus, Miss};
use super::turns::Turns;
use crate::driver::{Access, Target};
use gpuprio_core::{Pid, Priority, Time};
use gpuprio_linux::clock::nanos;
use gpuprio_policy::{Limits, Standing, Terms};
use gpuprio_shared::Activity;
use nix::sys::epoll::Epoll;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// All that the control thread decides about a process.
#[derive(Clone)]
pub struct ClientConfig {
    pub pid: Pid,
    pub terms: Terms,
    pub limits: Limits,
    /// The highest priority that one of its threads is known to have.
    pub highest: Priority,
    pub activity: Sources,
    pub access: Access,
    pub status: Arc<ClientStatus>,
}

impl PartialEq for ClientConfig {
    fn eq(&self, other: &Self) -> bool {
        self.terms == other.terms
            && self.limits == other.limits
            && self.highest == other.highest
            && self.activity == other.activity
            && self.access == other.access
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
    meter: ResponseMeter,
    /// What its status says.
    shown: Option<Shown>,
    /// The throttle that is in force has been counted for it.
    is_throttle_counted: bool,
    leading_since: Option<Time>,
}

/// Whether a slot other than `own` has had work since `start`.
fn has_other_work(readings: &Readings, own: usize, start: Time) -> bool {
    let others = readings.iter().enumerate().filter(|(slot, _)| *slot != own);
    others.filter_map(|(_, state)| *state).any(|state| match state.activity {
        Activity::Busy => true,
        Activity::IdleSince(end) => end > start,
    })
}

fn count_miss(
    config: &ClientConfig,
    Outcome { urgency, start, end, .. }: Outcome,
    had_other_work: bool,
    turns: &Turns,
    events: &mut EventWriter,
) {
    let status = &config.status;
    status.deadline_misses.fetch_add(1, Relaxed);
    events.status.deadline_misses.fetch_add(1, Relaxed);
    events.write(EventKind::Miss(config.pid, urgency.priority), start, end);
    let is_void = status.is_over_budget.load(Relaxed) || status.is_throttled.load(Relaxed);
    status.offer_miss(|| Miss {
        urgency,
        rivals: turns.rivals(config.pid, start, end),
        was_best_effort: is_void || !urgency.priority.is_real_time(),
        had_other_work,
    });
}

impl ClientState {
    pub fn new(config: ClientConfig, now: Time, epoll: &Epoll) -> Self {
        let mut reader = PageReader::new(config.pid);
        reader.follow(config.activity.clone(), epoll);
        let meter = ResponseMeter::new(now, config.terms.linger);
        Self { config, reader, meter, shown: None, is_throttle_counted: false, leading_since: None }
    }

    /// Returns the old config, to be freed on another thread.
    pub fn reconfigure(&mut self, config: ClientConfig, epoll: &Epoll) -> ClientConfig {
        self.reader.follow(config.activity.clone(), epoll);
        self.meter.linger = config.terms.linger;
        if config.activity.lead.is_none() {
            self.leading_since = None;
        }
        // A new page has yet to hear that it is parked.
        self.shown = None;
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
        turns: &mut Turns,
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
        turns.note(standing.pid, standing.busy && !standing.parked, now);
        self.show_parked(standing.parked, now, events);
    }

    /// Counts a lead once it has ended.
    pub fn show_lead(
        &mut self,
        is_leading: bool,
        is_busy: bool,
        now: Time,
        events: &mut EventWriter,
    ) {
        if is_leading {
            self.leading_since.get_or_insert(now);
        } else if let Some(since) = self.leading_since.take() {
            let status = &self.config.status;
            status.led_ns.fetch_add(nanos(now - since), Relaxed);
            status.vain_leads.fetch_add(u64::from(!is_busy), Relaxed);
            events.write(
                EventKind::Lead { pid: self.config.pid, was_in_vain: !is_busy },
                since,
                now,
            );
        }
    }

    /// Counts the responses and the misses that the last read of its page has shown.
    pub fn measure(&mut self, now: Time, turns: &Turns, events: &mut EventWriter) {
        let Some(readings) = self.reader.take_readings() else { return };
        let config = &self.config;
        for (slot, state) in readings.iter().enumerate() {
            let Some(state) = state else { continue };
            let urgency = config.limits.grant(config.terms.priority, state.claim);
            self.meter.observe(slot, urgency, (state.start, state.activity), now, |outcome| {
                let Outcome { start, end, urgency, kind } = outcome;
                if kind == OutcomeKind::Missed {
                    let had_other_work = has_other_work(&readings, slot, start);
                    return count_miss(config, outcome, had_other_work, turns, events);
                }
                config.status.responses.add(urgency.priority, end - start);
                if is_divided(&readings) {
                    events.write(EventKind::Part(config.pid, urgency.priority), start, end);
                }
            });
        }
        if let Some(time) = self.meter.next_check(now) {
            self.reader.read_by(time);
        }
    }

    fn show_parked(&self, is_parked: bool, now: Time, events: &mut EventWriter) {
        if let Some(source) = &self.config.access.page {
            source.page().gates.set_is_parked(self.config.activity.gpu, is_parked);
        }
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
