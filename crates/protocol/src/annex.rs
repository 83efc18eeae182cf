//! A second page, for a process whose threads may differ in priority or deadline.
//!
//! Work with one [`Claim`] has one *slot*, which has segments as a whole process has on the
//! first page. Slot 0 is for the work that claims nothing. The hand-over is that of the
//! first page, with a wish to be rung for each slot.
//!
//! If the daemon has several GPUs, the work on each has slots of its own too.

use super::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use super::atomic::{AtomicU32, AtomicU64, fence};
use super::page::{Activity, nanos};
use crate::{Claim, GpuSet, MAX_GPUS, MAX_THREAD_RULES, ThreadPattern, ThreadTerms, Uuid};
use std::time::Duration;

/// How many different claims the work in flight can have.
pub const SLOTS: usize = 8;
/// The bit for [`Rest`], beside one for each slot.
const REST: u32 = 1 << SLOTS;
const PATTERN_WORDS: usize = ThreadPattern::LONGEST / 8;

/// Some of the slots, each as the bit of its index.
pub type Slots = u8;

/// The last segment of one slot. Times are of `CLOCK_MONOTONIC`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotState {
    /// What its work claims.
    pub claim: Claim,
    /// Its first launch, which also tells it from the next segment.
    pub start: Duration,
    /// Whether it has work that can run.
    pub activity: Activity,
}

/// The priorities that count for a process although they raise no floor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rest {
    /// The highest among the work that only waits.
    pub waiting: Option<u8>,
    /// The lowest among the threads that launch.
    pub lowest: Option<u8>,
}

/// The annex's layout. Every bit pattern is valid, and the daemon trusts none.
#[repr(C)]
#[derive(Debug, Default)]
pub struct Annex {
    wanted_rings: AtomicU32,
    rest: AtomicU32,
    highest: AtomicU64,
    /// Each has its claim, its start and its activity.
    slots: [[AtomicU64; 3]; SLOTS],
    /// Zero before there are terms, and odd while the daemon writes them.
    terms_version: AtomicU64,
    terms: AtomicU64,
    /// Each has its claim, and then its pattern.
    rules: [[AtomicU64; 1 + PATTERN_WORDS]; MAX_THREAD_RULES],
    /// Zero unless the daemon has several.
    gpu_count: AtomicU32,
    own_gpus: AtomicU32,
    slot_gpus: [AtomicU32; SLOTS],
    uuids: [[AtomicU64; 2]; MAX_GPUS],
}

/// Zero is `None`.
fn priority_byte(priority: Option<u8>) -> u8 {
    priority.map_or(0, |priority| priority.saturating_add(1))
}

fn priority_in(byte: u8) -> Option<u8> {
    byte.checked_sub(1)
}

fn claim_word(claim: Claim) -> u64 {
    let deadline = claim.deadline.map_or(0, nanos).min(u64::MAX >> 8);
    deadline << 8 | u64::from(priority_byte(claim.priority))
}

fn claim_in(word: u64) -> Claim {
    let deadline = Some(Duration::from_nanos(word >> 8)).filter(|deadline| !deadline.is_zero());
    Claim { priority: priority_in(word as u8), deadline }
}

impl Annex {
    /// Client: stores one slot. [`Self::announce`] must follow.
    pub fn write_slot(&self, slot: usize, state: SlotState) {
        let [claim, start, activity] = &self.slots[slot];
        claim.store(claim_word(state.claim), Relaxed);
        start.store(nanos(state.start), Release);
        activity.store(state.activity.word(), Release);
    }

    /// Client: stores `rest`, after the `changed` slots. Returns whether it must ring.
    #[must_use]
    pub fn announce(&self, changed: Slots, rest: Rest) -> bool {
        let word =
            u32::from_le_bytes([priority_byte(rest.waiting), priority_byte(rest.lowest), 0, 0]);
        let rest_has_changed = self.rest.swap(word, Relaxed) != word;
        let news = u32::from(changed) | if rest_has_changed { REST } else { 0 };
        fence(SeqCst);
        news != 0 && self.wanted_rings.fetch_and(!news, Relaxed) & news != 0
    }

    /// Daemon: asks to be rung at the next change of each slot, and of the rest.
    pub fn want_rings(&self) {
        self.wanted_rings.swap(REST | u32::from(Slots::MAX), Relaxed);
        fence(SeqCst);
    }

    /// Daemon: takes that back for these slots.
    pub fn spare_rings(&self, slots: Slots) {
        self.wanted_rings.fetch_and(!u32::from(slots), Relaxed);
    }

    /// One slot. While a new segment is being stored, its start may come with the old end.
    pub fn slot(&self, slot: usize) -> SlotState {
        let [claim, start, activity] = &self.slots[slot];
        let activity = Activity::of_word(activity.load(Acquire));
        let start = Duration::from_nanos(start.load(Acquire));
        SlotState { claim: claim_in(claim.load(Relaxed)), start, activity }
    }

    /// What counts for the process beside its slots.
    pub fn rest(&self) -> Rest {
        let [waiting, lowest, ..] = self.rest.load(Relaxed).to_le_bytes();
        Rest { waiting: priority_in(waiting), lowest: priority_in(lowest) }
    }

    /// Client: stores the highest priority that any thread has asked for.
    pub fn set_highest_asked(&self, priority: Option<u8>) {
        self.highest.store(priority_byte(priority).into(), Relaxed);
    }

    /// The highest priority that any thread has asked for.
    pub fn highest_asked(&self) -> Option<u8> {
        priority_in(self.highest.load(Relaxed) as u8)
    }

    /// Daemon: names its GPUs, if it has several, before it confirms the annex.
    pub fn set_gpus(&self, gpus: &[Uuid]) {
        for (words, uuid) in self.uuids.iter().zip(gpus) {
            for (word, bytes) in words.iter().zip(uuid.0.as_chunks().0) {
                word.store(u64::from_le_bytes(*bytes), Relaxed);
            }
        }
        self.gpu_count.store(gpus.len() as u32, Release);
    }

    /// Those GPUs, in the order of their indices.
    pub fn gpus(&self) -> impl Iterator<Item = Uuid> {
        let uuid = |[low, high]: &[AtomicU64; 2]| {
            let number = u128::from(high.load(Relaxed)) << 64 | u128::from(low.load(Relaxed));
            Uuid(number.to_le_bytes())
        };
        self.uuids.iter().take(self.gpu_count.load(Acquire) as usize).map(uuid)
    }

    /// Client: says which GPUs it uses, and where the work of each slot is, before it stores
    /// that work. Returns whether that is a change, for which it must ring.
    #[must_use]
    pub fn write_gpus(&self, own: GpuSet, of_slots: [GpuSet; SLOTS]) -> bool {
        let mut has_changed = false;
        for (word, set) in self.slot_gpus.iter().zip(of_slots).chain([(&self.own_gpus, own)]) {
            if word.load(Relaxed) != u32::from(set) {
                word.store(set.into(), Relaxed);
                has_changed = true;
            }
        }
        has_changed
    }

    /// The GPUs that the client uses.
    pub fn own_gpus(&self) -> GpuSet {
        self.own_gpus.load(Relaxed) as GpuSet
    }

    /// Where the work of a slot is, once [`Self::slot`] has read that.
    pub fn gpus_of_slot(&self, slot: usize) -> GpuSet {
        self.slot_gpus[slot].load(Relaxed) as GpuSet
    }

    /// Daemon: tells the client its threads' terms. It never reads them back.
    pub fn set_terms(&self, terms: &ThreadTerms) {
        let version = self.terms_version.load(Relaxed) | 1;
        self.terms_version.store(version, Relaxed);
        fence(Release);
        let mut count = 0;
        for (words, (pattern, claim)) in self.rules.iter().zip(terms.rules.iter().flatten()) {
            words[0].store(claim_word(*claim), Relaxed);
            for (word, bytes) in words[1..].iter().zip(pattern.0.as_chunks().0) {
                word.store(u64::from_le_bytes(*bytes), Relaxed);
            }
            count += 1;
        }
        let ceiling = priority_byte(terms.ceiling);
        let head = [terms.priority, ceiling, terms.per_thread.into(), count, 0, 0, 0, 0];
        self.terms.store(u64::from_le_bytes(head), Relaxed);
        self.terms_version.store(version.wrapping_add(1), Release);
    }

    /// The version of the terms, if there are some and they are not being written.
    pub fn terms_version(&self) -> Option<u64> {
        let version = self.terms_version.load(Acquire);
        (version != 0 && version.is_multiple_of(2)).then_some(version)
    }

    /// The terms, unless they no longer have this version.
    pub fn terms(&self, version: u64) -> Option<ThreadTerms> {
        let [priority, ceiling, per_thread, count, ..] = self.terms.load(Relaxed).to_le_bytes();
        let mut terms = ThreadTerms {
            priority,
            ceiling: priority_in(ceiling),
            per_thread: per_thread != 0,
            rules: Default::default(),
        };
        for (rule, words) in terms.rules.iter_mut().zip(&self.rules).take(count.into()) {
            let mut pattern = [0; ThreadPattern::LONGEST];
            for (bytes, word) in pattern.as_chunks_mut().0.iter_mut().zip(&words[1..]) {
                *bytes = word.load(Relaxed).to_le_bytes();
            }
            *rule = Some((ThreadPattern(pattern), claim_in(words[0].load(Relaxed))));
        }
        fence(Acquire);
        (self.terms_version.load(Relaxed) == version).then_some(terms)
    }
}

// The layout is fixed. Under loom the atomics have another size.
#[cfg(not(test))]
const _: () = {
    use std::mem::offset_of;
    assert!(offset_of!(Annex, rest) == 4 && offset_of!(Annex, highest) == 8);
    assert!(offset_of!(Annex, slots) == 16 && offset_of!(Annex, terms_version) == 208);
    assert!(offset_of!(Annex, rules) == 224 && size_of::<Annex>() <= super::PAGE_SIZE);
};
