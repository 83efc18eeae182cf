//! The memory that one client shares with the daemon.
//!
//! The client stores its state and then takes the daemon's wish to be rung.
//! The daemon stores that wish and then reads the state. Each has a full fence
//! between its two steps, so the daemon sees a change or is rung for it.

use super::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use super::atomic::{AtomicU32, AtomicU64, fence};
use super::history::{History, Tally};
use crate::{GpuSet, MAX_GPUS};
use std::time::Duration;

/// The size of the memfd that a client sends. What [`Page`] does not use is zero.
pub const PAGE_SIZE: usize = 4096;
const BUSY: u64 = u64::MAX;
/// The lowest bit of `open_query`. The others count.
const QUERY_IS_OPEN: u64 = 1;
const NEXT_QUERY: u64 = 2;
/// The values of `annex`. Stray bytes are unlikely to be either.
const ANNEX_WANTED: u32 = u32::from_le_bytes(*b"anx?");
const ANNEX_ADDED: u32 = u32::from_le_bytes(*b"anx1");
/// As many segments as fit.
const DEPTH: usize = 120;

/// Whether a client has GPU work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// It has work in flight, or is inside an explicit segment.
    Busy,
    /// It has had none since this time of `CLOCK_MONOTONIC`.
    IdleSince(Duration),
}

impl Activity {
    pub(super) fn word(self) -> u64 {
        match self {
            Self::Busy => BUSY,
            Self::IdleSince(time) => nanos(time),
        }
    }

    pub(super) fn of_word(word: u64) -> Self {
        if word == BUSY { Self::Busy } else { Self::IdleSince(Duration::from_nanos(word)) }
    }
}

/// What the `gate` backend lets a client do. With any other it is always open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Gate {
    /// Launch freely.
    Open = 0,
    /// A higher priority may come, so keep little work in flight.
    Narrow = 1,
    /// Launch nothing while the lease lasts.
    Closed = 2,
}

/// The page's layout. Every bit pattern is valid, and the daemon trusts none:
/// the worst that a client can claim is to be busy, as urgently as its rule allows.
#[repr(C)]
#[derive(Debug, Default)]
pub struct Page {
    activity: AtomicU64,
    segments: AtomicU64,
    linger_ns: AtomicU64,
    wants_ring: AtomicU32,
    priority: AtomicU32,
    lease_end: AtomicU64,
    gate: AtomicU32,
    cpu: AtomicU32,
    open_query: AtomicU64,
    has_unseen_work: AtomicU32,
    is_certain: AtomicU32,
    annex: AtomicU32,
    is_split: AtomicU32,
    is_parked: AtomicU32,
    wants_journal: AtomicU32,
    /// Two sets of GPUs: where the gate is closed, and above that where it is narrow.
    gpu_gates: AtomicU32,
    is_alone: AtomicU32,
    reserved: [u32; 10],
    history: History<DEPTH>,
}

pub(super) fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX).min(BUSY - 1)
}

impl Page {
    /// Client: stores its state. Returns whether it must ring the doorbell.
    #[must_use]
    pub fn publish(&self, tally: &Tally) -> bool {
        self.history.write(tally);
        self.segments.store(tally.count(), Relaxed);
        self.activity.store(tally.activity().word(), Release);
        fence(SeqCst);
        self.wants_ring.swap(0, Relaxed) != 0
    }

    /// Daemon: asks to be rung at the next change, or not to be.
    pub fn want_ring(&self, wanted: bool) {
        self.wants_ring.swap(wanted.into(), Relaxed);
        fence(SeqCst);
    }

    /// Client: says whether its watcher is finding out if the work has ended. That can
    /// take long, since it needs the driver's locks and the allocator's.
    pub fn set_query_open(&self, is_open: bool) {
        if is_open {
            self.renew_query();
            self.open_query.fetch_or(QUERY_IS_OPEN, Relaxed);
        } else {
            self.open_query.fetch_and(!QUERY_IS_OPEN, Relaxed);
        }
    }

    /// Client: says that it has got on, or has new work.
    pub fn renew_query(&self) {
        self.open_query.fetch_add(NEXT_QUERY, Relaxed);
    }

    /// Client: says whether it is busy whatever the answer, as in an explicit segment.
    pub fn set_is_certain(&self, is_certain: bool) {
        self.is_certain.store(is_certain.into(), Relaxed);
    }

    /// A number for the query on which the client's activity depends. If that stays the
    /// same for long, the client cannot tell when its work ends.
    pub fn open_query(&self) -> Option<u64> {
        let word = self.open_query.load(Relaxed);
        (word & QUERY_IS_OPEN != 0 && self.is_certain.load(Relaxed) == 0).then_some(word)
    }

    /// Daemon: says whether nothing depends on how soon the end of the client's work is seen.
    pub fn set_is_alone(&self, is_alone: bool) {
        self.is_alone.store(is_alone.into(), Relaxed);
    }

    /// See [`Self::set_is_alone`].
    pub fn is_alone(&self) -> bool {
        self.is_alone.load(Relaxed) != 0
    }

    /// Client: says whether it may have work that its page does not show.
    pub fn set_has_unseen_work(&self, has_unseen_work: bool) {
        self.has_unseen_work.store(has_unseen_work.into(), Relaxed);
    }

    /// Whether the client must be polled as well.
    pub fn has_unseen_work(&self) -> bool {
        self.has_unseen_work.load(Relaxed) != 0
    }

    /// Client: before it joins, asks the daemon to add two pages to the memfd: the annex and
    /// the journal. An older daemon does not.
    pub fn ask_for_annex(&self) {
        self.annex.store(ANNEX_WANTED, Relaxed);
    }

    /// Whether the client asks for an annex.
    pub fn wants_annex(&self) -> bool {
        self.annex.load(Relaxed) == ANNEX_WANTED
    }

    /// Daemon: says that the memfd has its annex.
    pub fn confirm_annex(&self) {
        self.annex.store(ANNEX_ADDED, Release);
    }

    /// Whether the daemon has said that.
    pub fn has_annex(&self) -> bool {
        self.annex.load(Acquire) == ANNEX_ADDED
    }

    /// Client: says that from now on the annex's slots count, and not the page's activity.
    /// It must then ring, whatever the daemon wishes.
    pub fn split(&self) {
        self.is_split.store(1, Release);
    }

    /// Whether the client has said that.
    pub fn is_split(&self) -> bool {
        self.is_split.load(Acquire) != 0
    }

    /// Daemon: tells the client whether it is parked on the GPU with this index.
    pub fn set_is_parked(&self, gpu: usize, is_parked: bool) {
        match is_parked {
            true => self.is_parked.fetch_or(1 << gpu, Relaxed),
            false => self.is_parked.fetch_and(!(1 << gpu), Relaxed),
        };
    }

    /// Whether the client's work on `gpus` has a reason to stand still.
    pub fn is_parked(&self, gpus: GpuSet) -> bool {
        let parked = self.is_parked.load(Relaxed) as GpuSet;
        parked != 0 && crate::can_meet(parked, gpus)
    }

    /// Client: takes back all that a daemon has imposed, once that has gone.
    pub fn lift_restrictions(&self) {
        self.set_gate(Gate::Open, Duration::ZERO);
        self.gpu_gates.store(0, Relaxed);
        self.is_parked.store(0, Relaxed);
        self.want_journal(false);
    }

    /// Daemon: says whether anybody reads the journal.
    pub fn want_journal(&self, is_wanted: bool) {
        self.wants_journal.store(is_wanted.into(), Relaxed);
    }

    /// Whether the client is to write its journal.
    #[inline]
    pub fn wants_journal(&self) -> bool {
        self.wants_journal.load(Relaxed) != 0
    }

    /// The client's last segments.
    pub fn history(&self) -> &History<DEPTH> {
        &self.history
    }

    /// The client's state.
    pub fn activity(&self) -> Activity {
        Activity::of_word(self.activity.load(Acquire))
    }

    /// How many segments the client has opened. Work that follows other work
    /// within `linger` belongs to the same segment.
    pub fn segments(&self) -> u64 {
        self.segments.load(Relaxed)
    }

    /// Daemon: tells the client its terms. It never reads them back.
    pub fn set_terms(&self, priority: u8, linger: Duration, cpu: usize) {
        self.cpu.store(cpu as u32, Relaxed);
        self.linger_ns.store(nanos(linger), Relaxed);
        self.priority.store(priority.into(), Release);
    }

    /// The core on which the watcher of a real-time client should run.
    pub fn cpu(&self) -> usize {
        self.cpu.load(Relaxed) as usize
    }

    /// Daemon: sets the gate. A closed one opens by itself at `lease_end`, so
    /// that a daemon that dies or hangs holds nobody for long.
    pub fn set_gate(&self, gate: Gate, lease_end: Duration) {
        self.lease_end.store(nanos(lease_end), Relaxed);
        self.gate.store(gate as u32, Release);
    }

    /// The gate, whatever its lease.
    #[inline]
    pub fn gate(&self) -> Gate {
        match self.gate.load(Acquire) {
            1 => Gate::Narrow,
            2 => Gate::Closed,
            _ => Gate::Open,
        }
    }

    /// Daemon with several GPUs: sets the gate of one, for a client that has an annex. Several
    /// threads may each set their own.
    pub fn set_gpu_gate(&self, gpu: usize, gate: Gate, lease_end: Duration) {
        let closed = 1 << gpu;
        let narrow = closed << MAX_GPUS;
        let own = match gate {
            Gate::Open => 0,
            Gate::Narrow => narrow,
            Gate::Closed => closed,
        };
        if gate == Gate::Closed {
            self.lease_end.store(nanos(lease_end), Relaxed);
        }
        self.gpu_gates.fetch_or(own, Release);
        self.gpu_gates.fetch_and(own | !(closed | narrow), Release);
    }

    /// The strictest gate that a launch on `gpus` has to pass, whatever its lease.
    #[inline]
    pub fn gate_on(&self, gpus: GpuSet) -> Gate {
        if gpus == 0 {
            return self.gate();
        }
        let word = self.gpu_gates.load(Acquire);
        if word as GpuSet & gpus != 0 {
            Gate::Closed
        } else if (word >> MAX_GPUS) as GpuSet & gpus != 0 {
            Gate::Narrow
        } else {
            Gate::Open
        }
    }

    /// The futex on which a client waits at the closed gate of one of several GPUs.
    pub fn gpu_gate_futex(&self) -> &AtomicU32 {
        &self.gpu_gates
    }

    /// When a closed gate opens by itself, on `CLOCK_MONOTONIC`.
    pub fn lease_end(&self) -> Duration {
        Duration::from_nanos(self.lease_end.load(Relaxed))
    }

    /// The futex on which a client waits at a closed gate.
    pub fn gate_futex(&self) -> &AtomicU32 {
        &self.gate
    }

    /// The client's GPU priority.
    pub fn priority(&self) -> u32 {
        self.priority.load(Acquire)
    }

    /// The client's `linger`.
    pub fn linger(&self) -> Duration {
        Duration::from_nanos(self.linger_ns.load(Relaxed))
    }
}

// The layout is fixed. Under loom the atomics have another size.
#[cfg(not(test))]
const _: () = {
    use std::mem::offset_of;
    assert!(offset_of!(Page, activity) == 0 && offset_of!(Page, segments) == 8);
    assert!(offset_of!(Page, linger_ns) == 16 && offset_of!(Page, wants_ring) == 24);
    assert!(offset_of!(Page, priority) == 28 && offset_of!(Page, lease_end) == 32);
    assert!(offset_of!(Page, gate) == 40 && offset_of!(Page, cpu) == 44);
    assert!(offset_of!(Page, open_query) == 48 && offset_of!(Page, has_unseen_work) == 56);
    assert!(offset_of!(Page, is_certain) == 60 && offset_of!(Page, annex) == 64);
    assert!(offset_of!(Page, is_split) == 68 && offset_of!(Page, is_parked) == 72);
    assert!(offset_of!(Page, wants_journal) == 76 && offset_of!(Page, gpu_gates) == 80);
    assert!(offset_of!(Page, history) == 128 && size_of::<Page>() <= PAGE_SIZE);
};
