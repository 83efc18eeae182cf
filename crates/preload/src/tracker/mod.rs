//! Whether the process is busy: it has an open lane, or is in an explicit segment.

mod lifetimes;
mod start;

pub use start::{get, get_or_start, give_up};

use crate::cuda::{self, Driver, Handle};
use crate::lanes::{Key, Lanes, Place, Ticket};
use crate::link::Link;
use crate::sys::{self, Guard, Lock};
use crate::thread::Thread;
use crate::watcher::Watcher;
use crate::{explicit, gate, unnoticed};
use gpuprio_protocol::{Activity, Gate, Tally};

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8};

/// A module is being loaded whose calls do not come through us.
pub fn note_bypass() {}

pub struct Tracker {
    pub driver: Driver,
    pub link: Link,
    pub watcher: Watcher,
    pub pid: u32,
    /// Zero in a child, and after a panic.
    in_charge: &'static AtomicU8,
    /// Copies of what `state` holds, for a look without the lock.
    capturing: AtomicBool,
    busy: AtomicBool,
    state: Lock<State>,
    /// Held across the calls that end or revive a context.
    contexts: Lock<()>,
}

struct State {
    lanes: Lanes,
    /// The streams that have begun a capture, each with its thread.
    captures: Vec<(Key, u32)>,
    /// A context is ending, and its work with it.
    context_ends: bool,
    tally: Tally,
    /// An explicit segment has been open since the process became busy.
    was_explicit: bool,
    exiting: bool,
}

/// A launch under way. It ends when this is dropped.
pub struct InFlight<'a> {
    tracker: &'a Tracker,
    thread: &'a Thread,
    place: &'a Place,
}

impl Drop for InFlight<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.place.end(&self.tracker.driver);
        if self.tracker.is_capturing() {
            self.tracker.fence(self.thread, self.place.key());
        }
    }
}

impl Tracker {
    #[inline]
    pub fn is_capturing(&self) -> bool {
        self.capturing.load(Acquire)
    }

    pub fn is_busy(&self) -> bool {
        self.busy.load(Acquire)
    }

    #[inline]
    pub fn key(&self, stream: Handle) -> Option<Key> {
        let context = if stream > cuda::PER_THREAD { 0 } else { self.driver.current()? };
        Some(Key { stream, context })
    }

    /// Called before a launch. `None` if it needs the lock.
    #[inline(always)]
    pub fn launch_in_open_lane<'a>(&'a self, thread: &'a Thread, key: Key) -> Option<InFlight<'a>> {
        let is_plain = !self.is_capturing() && self.link.page().gate() == Gate::Open;
        let place = thread.place(key).filter(|place| is_plain && place.begin())?;
        Some(InFlight { tracker: self, thread, place })
    }

    /// Called before a launch. `None` if it will put no work on the GPU.
    pub fn launch<'a>(&'a self, thread: &'a Thread, stream: Handle) -> Option<InFlight<'a>> {
        let key = self.key(stream)?;
        self.launch_in_open_lane(thread, key).or_else(|| {
            let place = thread.keep(self.open_lane(thread, key)?);
            Some(InFlight { tracker: self, thread, place })
        })
    }

    #[cold]
    fn open_lane(&self, thread: &Thread, key: Key) -> Option<Ticket> {
        unnoticed(|| {
            if self.is_capturing() && self.driver.is_captured(key.stream) {
                return None;
            }
            let has_work = |state: &mut State| {
                state.captures.is_empty() && state.lanes.has_work(&self.driver, key, thread.id())
            };
            gate::keep_queue_short(self, thread, || self.ask_driver(has_work));
            let ticket = self.change(|state| state.lanes.begin(&self.driver, key, thread.id()));
            gate::wait_while_closed(self);
            ticket
        })?
    }

    /// While anybody captures, work is followed by events alone.
    #[cold]
    fn fence(&self, thread: &Thread, key: Key) {
        unnoticed(|| {
            self.ask_driver(|state| state.lanes.fence_own(&self.driver, key, thread.id()))
        });
    }

    /// The runtime has launched by a way that no driver hook saw. We would not
    /// see the stream's end either, so only an event follows the work.
    pub fn launched_unseen(&self, thread: &Thread, stream: Handle) {
        let Some(key) = self.key(stream).filter(|_| !self.driver.is_captured(stream)) else {
            return;
        };
        self.ask_driver(|state| {
            state
                .lanes
                .begin(&self.driver, key, thread.id())
                .map(|ticket| ticket.end(&self.driver));
            state.lanes.orphan(&self.driver, key);
        });
    }

    /// Called after a wait or a query.
    pub fn waited(&self, result: u32) {
        if self.is_busy() && cuda::means_done(result) {
            unnoticed(|| self.ask_driver(|state| self.sweep(state)));
        }
    }

    fn sweep(&self, state: &mut State) {
        state.lanes.sweep(&self.driver, !state.captures.is_empty());
    }

    /// The watcher's turn. `false` once the process is exiting.
    pub fn look(&self) -> bool {
        self.change(|state| {
            if !state.exiting {
                self.sweep(state);
            }
            !state.exiting
        })
    }

    /// Publishes a change of the explicit segments.
    pub fn refresh(&self) {
        self.change(|_| ());
    }

    /// Joins a daemon, if none has us and one is there.
    pub fn keep_joined(&self) {
        if !self.link.is_up() {
            self.link.join(|swap_page| swap_page(&self.state.lock().tally));
        }
    }

    /// Like [`Self::change`], for an action whose calls must not spoil a capture.
    fn ask_driver<T>(&self, action: impl FnOnce(&mut State) -> T) -> T {
        self.driver.relaxed(|| self.change(action))
    }

    /// Runs `action` under the lock, and publishes what follows from it.
    fn change<T>(&self, action: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = action(&mut state);
        self.settle(state);
        result
    }

    fn settle(&self, mut state: Guard<'_, State>) {
        self.capturing.store(!state.captures.is_empty(), Release);
        let is_explicit = explicit::is_open(self.pid);
        let busy = !state.lanes.is_empty() || state.context_ends || is_explicit;
        let State { tally, lanes, was_explicit, .. } = &mut *state;
        *was_explicit |= is_explicit;
        match (tally.activity() == Activity::Busy, busy) {
            (false, true) => tally.begin(sys::now(), self.link.page().linger()),
            (true, false) => {
                tally.end(sys::now(), lanes.take_launches(), std::mem::take(was_explicit))
            }
            _ => return,
        }
        self.busy.store(busy, Relaxed);
        let must_ring = self.link.page().publish(tally);
        // The daemon's thread may take our core, so the lock goes first.
        drop(state);
        if must_ring {
            self.link.ring();
        }
        if busy {
            self.watcher.rouse(self.link.page());
        }
    }
}
