//! The one tracker of the process: its start at the first use of CUDA, its end, and
//! the news that reaches it by other ways than CUDA's calls.

use super::host_threads::HostThreads;
use super::rank::Facts;
use super::thread::{Thread, with_thread};
use super::tracker::Tracker;
use super::{asked, bypass, explicit, fence, lifetimes, watcher};
use crate::driver::Driver;
use crate::log::log;
use crate::sys::{self, unnoticed};
use std::ffi::c_void;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

/// Only one thread ever sets it, so nobody waits for it.
static TRACKER: OnceLock<Tracker> = OnceLock::new();
static HAS_BEGUN: AtomicBool = AtomicBool::new(false);

/// `None` before CUDA is used, and in a child of a process that has used it.
#[inline]
pub fn get() -> Option<&'static Tracker> {
    TRACKER.get().filter(|tracker| tracker.is_in_charge())
}

/// Called after a call of CUDA has succeeded. While one thread starts the tracker, the
/// others go on untracked: any of them may hold the loader's lock.
pub fn get_or_start(find_driver: impl FnOnce() -> Option<Driver>) -> Option<&'static Tracker> {
    if !HAS_BEGUN.load(SeqCst) {
        unnoticed(|| {
            let driver = find_driver()?;
            let is_first = !HAS_BEGUN.swap(true, SeqCst);
            is_first.then(|| start(driver))
        });
    }
    get()
}

#[cold]
fn start(driver: Driver) {
    log(format_args!("version {} has seen CUDA start", env!("CARGO_PKG_VERSION")));
    // This is our own copy of the standard library, so the host's hook stays.
    std::panic::set_hook(Box::new(|panic| {
        give_up();
        log(format_args!("not managed any more: {panic}"));
    }));
    let Some(tracker) = Tracker::new(driver, HostThreads::new(at_thread_end)) else { return };
    let tracker = TRACKER.get_or_init(|| tracker);
    sys::on_fork_and_exit(give_up, at_exit);
    with_thread(|thread| note_host_thread(tracker, thread));
    // Without a watcher a segment might never end, which is worse than none.
    if let Err(error) = watcher::start(tracker) {
        log(format_args!("not managed: cannot start a thread: {error}"));
        return give_up();
    }
    tracker.join();
    tracker.change(|_| ());
}

extern "C" fn give_up() {
    if let Some(tracker) = TRACKER.get() {
        tracker.give_up();
    }
}

/// Runs `action` as if inside a hook, unless the thread is in one. In a signal handler
/// the lock may be ours already, and a child of `vfork` shares our memory.
fn outside_hooks(action: impl FnOnce(&Tracker, &Thread)) {
    let Some(tracker) = get().filter(|tracker| tracker.pid == std::process::id()) else { return };
    with_thread(|thread| {
        if !thread.is_inside() {
            let _inside = thread.enter();
            unnoticed(|| action(tracker, thread));
        }
    });
}

extern "C" fn at_exit() {
    outside_hooks(|tracker, _| lifetimes::exit(tracker));
}

/// The thread is making a call of CUDA.
#[inline]
pub fn note_host_thread(tracker: &Tracker, thread: &Thread) {
    if !thread.is_counted.replace(true) {
        tracker.host_threads.add_current();
    }
}

extern "C" fn at_thread_end(_: *mut c_void) {
    let Some(tracker) = get() else { return };
    outside_hooks(|tracker, thread| tracker.change(|state| state.threads.forget(thread.id())));
    tracker.host_threads.remove();
    if !tracker.host_threads.any_is_alive() {
        tracker.wakeup.wake(sys::futex_wake);
    }
}

/// `step` is 1 or -1. If the change cannot be published now, the watcher catches up.
pub fn nest_explicit_segment(step: i32) {
    let pid = std::process::id();
    if get().is_some_and(|tracker| tracker.pid != pid) {
        return;
    }
    let mut is_nested = false;
    outside_hooks(|tracker, thread| {
        let opener = (step > 0).then(|| Facts::of(tracker, thread));
        tracker.change(|state| {
            explicit::nest(pid, step);
            is_nested = true;
            match opener.map(|facts| state.slot_on(&facts.thread, state.gpus.all())) {
                Some(slot) => state.slots.begin_explicit(thread.id(), slot),
                None => state.slots.end_explicit(thread.id()),
            }
        });
    });
    if !is_nested {
        explicit::nest(pid, step);
    }
}

/// `None` takes the calling thread's request back.
pub fn ask_for_priority(priority: Option<u8>) {
    with_thread(|thread| {
        // A call that this one has interrupted needs its ticket in order to leave its lane.
        if thread.asked.replace(priority) != priority && !thread.is_inside() {
            thread.give_up_tickets();
        }
    });
    if priority.is_some_and(asked::note) {
        outside_hooks(|tracker, _| tracker.change(|_| ()));
    }
}

/// A module is about to be loaded whose calls will not come through us. Before CUDA has
/// started, this neither allocates nor uses thread-local storage.
pub fn note_bypass() {
    bypass::note_module();
    outside_hooks(|tracker, _| fence::fence_exposed_lanes(tracker));
}
