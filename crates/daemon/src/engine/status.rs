//! What the engine tells the control thread, without a lock.

use super::histogram::Histograms;
use super::turns::Rivals;
use gpuprio_core::Time;
use gpuprio_linux::clock::nanos;
use gpuprio_policy::Urgency;
use nix::errno::Errno;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};

#[derive(Default)]
pub struct EngineStatus {
    pub is_real_time: AtomicBool,
    pub is_throttled: AtomicBool,
    /// The errno of the last call of the driver that failed.
    pub(super) error: AtomicI32,
    /// The driver refuses to unpark, so only closing it will.
    pub is_stuck: AtomicBool,
    pub updates: AtomicU64,
    pub failures: AtomicU64,
    /// The updates after which a running kernel had yet to stop.
    pub timeouts: AtomicU64,
    pub slow_calls: AtomicU64,
    /// When the engine began the round in which it may be calling the driver, or zero.
    pub(super) round_start_ns: AtomicU64,
    pub total_update_ns: AtomicU64,
    pub longest_update_ns: AtomicU64,
    pub deadline_misses: AtomicU64,
    /// The control thread asks for news when a process next becomes busy.
    pub wants_busy_news: AtomicBool,
    /// Somebody reads the events.
    pub is_followed: AtomicBool,
    /// How many of them found no room.
    pub lost_events: AtomicU64,
}

impl EngineStatus {
    pub fn last_error(&self) -> Errno {
        Errno::from_raw(self.error.load(Relaxed))
    }
}

/// A missed deadline, and what may have caused it.
pub struct Miss {
    pub urgency: Urgency,
    pub rivals: Rivals,
    /// Its priority was 0, or was worth no more for now.
    pub was_best_effort: bool,
    /// Another of its slots had work meanwhile.
    pub had_other_work: bool,
}

/// Where one process stands.
#[derive(Default)]
pub struct ClientStatus {
    pub is_over_budget: AtomicBool,
    pub is_throttled: AtomicBool,
    pub is_busy: AtomicBool,
    /// How often it had work while its priority was throttled: once for each throttle.
    pub throttles: AtomicU64,
    pub spent_budgets: AtomicU64,
    pub relief_slices: AtomicU64,
    pub stuck_queries: AtomicU64,
    /// For how long the GPU has been kept clear for it, and how often no work came.
    pub led_ns: AtomicU64,
    pub vain_leads: AtomicU64,
    pub budget_used_ns: AtomicU64,
    pub deadline_misses: AtomicU64,
    pub responses: Histograms,
    /// For the log. The lock is only ever tried.
    miss: Mutex<Option<Miss>>,
    /// Zero unless it is parked.
    parked_since_ns: AtomicU64,
    /// Its time parked. While it is, the start is taken off, which makes the word
    /// negative. So a reader needs no second word that would have to agree.
    parked_ns: AtomicU64,
}

impl ClientStatus {
    /// Leaves a miss for the control thread, unless that has yet to take the last.
    pub(super) fn offer_miss(&self, describe: impl FnOnce() -> Miss) {
        if let Ok(mut miss) = self.miss.try_lock() {
            miss.get_or_insert_with(describe);
        }
    }

    pub fn take_miss(&self) -> Option<Miss> {
        self.miss.try_lock().ok()?.take()
    }

    pub fn parked_since(&self) -> Option<Time> {
        let since = self.parked_since_ns.load(Relaxed);
        (since != 0).then(|| Time::from_nanos(since))
    }

    /// For how long it has been parked in all.
    pub fn parked_ns(&self, now: Time) -> u64 {
        let word = self.parked_ns.load(Relaxed) as i64;
        let total = if word >= 0 { word } else { word + nanos(now) as i64 };
        total.max(0) as u64
    }

    pub(super) fn begin_parking(&self, now: Time) {
        self.parked_ns.fetch_sub(nanos(now), Relaxed);
        self.parked_since_ns.store(nanos(now), Relaxed);
    }

    pub(super) fn end_parking(&self, now: Time) {
        self.parked_ns.fetch_add(nanos(now), Relaxed);
        self.parked_since_ns.store(0, Relaxed);
    }
}
