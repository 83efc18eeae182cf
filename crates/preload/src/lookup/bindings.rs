//! Which function each export stands for, by calling module. Nothing here waits,
//! so a fork or a preempted thread holds nobody up.
//!
//! Each row has a list of entries that only grows. An entry that is given up is
//! used again, so a reader checks by its stamp that it has not changed meanwhile.
#![allow(unsafe_code)]

use crate::hooks::COUNT;
use std::ops::Range;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

/// The states of an entry. They follow each other in this circle as its stamp counts up.
const FREE: usize = 0;
const BEING_WRITTEN: usize = 1;
const VALID: usize = 2;
const STATES: usize = 4;

static LISTS: [AtomicPtr<Entry>; COUNT] = [const { AtomicPtr::new(null_mut()) }; COUNT];
static ANY_LATE: AtomicBool = AtomicBool::new(false);
/// How many threads are closing a library that could take a bound module with it.
static CLOSING: AtomicUsize = AtomicUsize::new(0);

/// What the calls from one range of addresses reach.
pub struct Binding {
    pub callers: Range<usize>,
    /// `None` if these callers have no definition of their own.
    pub function: Option<usize>,
    /// Changes when either module is unloaded. `None` if neither ever is.
    pub identity: Option<usize>,
}

#[derive(Default)]
struct Entry {
    stamp: AtomicUsize,
    start: AtomicUsize,
    end: AtomicUsize,
    function: AtomicUsize,
    identity: AtomicUsize,
    next: AtomicPtr<Entry>,
}

#[inline]
fn nonzero(word: &AtomicUsize) -> Option<usize> {
    Some(word.load(Acquire)).filter(|value| *value != 0)
}

impl Entry {
    /// Its stamp and its binding, if it is valid.
    #[inline]
    fn read(&self) -> Option<(usize, Binding)> {
        let stamp = self.stamp.load(Acquire);
        let binding = Binding {
            callers: self.start.load(Acquire)..self.end.load(Acquire),
            function: nonzero(&self.function),
            identity: nonzero(&self.identity),
        };
        (stamp % STATES == VALID && self.stamp.load(Acquire) == stamp).then_some((stamp, binding))
    }

    /// Fails unless the entry is free.
    fn write(&self, binding: &Binding) -> bool {
        let claim = |stamp| (stamp % STATES == FREE).then_some(stamp + BEING_WRITTEN);
        let Ok(stamp) = self.stamp.fetch_update(AcqRel, Acquire, claim) else { return false };
        self.start.store(binding.callers.start, Release);
        self.end.store(binding.callers.end, Release);
        self.function.store(binding.function.unwrap_or(0), Release);
        self.identity.store(binding.identity.unwrap_or(0), Release);
        self.stamp.store(stamp + VALID, Release);
        true
    }

    fn free(&self, stamp: usize) {
        let _ = self.stamp.compare_exchange(stamp, stamp - VALID + STATES, AcqRel, Relaxed);
    }
}

#[inline]
fn entries(row: usize) -> impl Iterator<Item = &'static Entry> {
    // SAFETY: entries are never deallocated.
    let follow = |link: &AtomicPtr<Entry>| unsafe { link.load(Acquire).as_ref() };
    std::iter::successors(follow(&LISTS[row]), move |entry| follow(&entry.next))
}

#[inline]
fn stored(row: usize, caller: usize) -> Option<Binding> {
    let mut bindings = entries(row).filter_map(Entry::read).map(|(_, binding)| binding);
    bindings.find(|binding| binding.callers.contains(&caller))
}

#[inline]
pub fn get(row: usize, caller: usize) -> Option<Binding> {
    let is_settled = CLOSING.load(Acquire) == 0;
    stored(row, caller).filter(|binding| is_settled || binding.identity.is_none())
}

/// Keeps the binding, unless its callers have one.
pub fn insert(row: usize, binding: &Binding) {
    if binding.identity.is_some() {
        ANY_LATE.store(true, Release);
    }
    let is_known =
        stored(row, binding.callers.start).is_some_and(|it| it.callers == binding.callers);
    if is_known || entries(row).any(|entry| entry.write(binding)) {
        return;
    }
    let entry: &Entry = Box::leak(Box::default());
    entry.write(binding);
    let _ = LISTS[row].fetch_update(AcqRel, Acquire, |first| {
        entry.next.store(first, Relaxed);
        Some(std::ptr::from_ref(entry).cast_mut())
    });
}

/// Whether an unloading could ever end a binding.
pub fn any_late() -> bool {
    ANY_LATE.load(Acquire)
}

/// The rows with a binding that an unloading could end.
pub fn late_rows() -> impl Iterator<Item = usize> {
    let is_late = |(_, binding): (usize, Binding)| binding.identity.is_some();
    (0..COUNT).filter(move |row| entries(*row).filter_map(Entry::read).any(is_late))
}

/// Gives up the bindings of late modules that no longer hold.
pub fn retain(mut holds: impl FnMut(&Binding) -> bool) {
    for entry in (0..COUNT).flat_map(entries) {
        if let Some((stamp, binding)) = entry.read()
            && binding.identity.is_some()
            && !holds(&binding)
        {
            entry.free(stamp);
        }
    }
}

/// While it lives, the bindings of late modules are not trusted: another module
/// may already lie where an unloaded one was.
pub struct Suspension(());

impl Suspension {
    pub fn new() -> Self {
        CLOSING.fetch_add(1, AcqRel);
        Self(())
    }
}

impl Drop for Suspension {
    fn drop(&mut self) {
        CLOSING.fetch_sub(1, AcqRel);
    }
}
