//! The tracker's start at the first use of CUDA, and its end in a child.

use super::{State, Tracker};
use crate::cuda::Driver;
use crate::lanes::Lanes;
use crate::link::Link;
use crate::sys::{self, Lock};
use crate::watcher::Watcher;
use crate::{log, thread, unnoticed};

use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

static TRACKER: OnceLock<Option<Tracker>> = OnceLock::new();
/// The process that has begun to start it.
static STARTER: AtomicU32 = AtomicU32::new(0);

/// `None` before CUDA is used, and in a child of a process that has used it.
#[inline]
pub fn get() -> Option<&'static Tracker> {
    TRACKER.get()?.as_ref().filter(|tracker| tracker.in_charge.load(Relaxed) != 0)
}

/// `function` is one of the driver's, or of a library above it.
#[inline]
pub fn get_or_start(function: usize) -> Option<&'static Tracker> {
    if TRACKER.get().is_none() {
        start(function);
    }
    get()
}

#[cold]
fn start(function: usize) {
    unnoticed(|| {
        let (driver, pid) =
            (crate::lookup::find_driver(function).filter(Driver::has_started)?, std::process::id());
        // A child that was forked in the middle of this would wait for ever.
        if STARTER.compare_exchange(0, pid, SeqCst, SeqCst).is_err_and(|other| other != pid) {
            return None;
        }
        let mut is_first = false;
        let tracker = TRACKER.get_or_init(|| {
            is_first = true;
            new(driver, pid)
        });
        let tracker = tracker.as_ref().filter(|_| is_first)?;
        sys::on_fork_and_exit(give_up, exit);
        // Without a watcher a segment might never end, which is worse than none.
        if let Err(error) = tracker.watcher.start(tracker) {
            log(format_args!("not managed: cannot start a thread: {error}"));
            give_up();
            return None;
        }
        tracker.keep_joined();
        tracker.refresh();
        Some(())
    });
}

fn new(driver: Driver, pid: u32) -> Option<Tracker> {
    log(format_args!("version {} has seen CUDA start", env!("CARGO_PKG_VERSION")));
    if !sys::has_unwinder() {
        log(format_args!(
            "not managed: without libgcc_s.so.1, a fault of ours could not be caught"
        ));
        return None;
    }
    // This is our own copy of the standard library, so the host's hook stays.
    std::panic::set_hook(Box::new(|panic| log(format_args!("not managed any more: {panic}"))));
    let state = State {
        lanes: Lanes::default(),
        captures: Vec::new(),
        context_ends: false,
        tally: Default::default(),
        was_explicit: false,
        exiting: false,
    };
    Some(Tracker {
        driver,
        link: Link::new()?,
        watcher: Watcher::default(),
        pid,
        in_charge: sys::flag_lost_in_children()?,
        capturing: false.into(),
        busy: false.into(),
        state: Lock::new(state),
        contexts: Lock::new(()),
    })
}

/// Hangs up, and only passes calls on from now on. It is async-signal-safe.
pub extern "C" fn give_up() {
    if let Some(Some(tracker)) = TRACKER.get() {
        tracker.in_charge.store(0, Relaxed);
        tracker.link.hang_up();
    }
}

extern "C" fn exit() {
    // A child of `vfork` shares our memory, and a signal may come inside a hook.
    let tracker = get().filter(|tracker| tracker.pid == std::process::id());
    if let Some(tracker) = tracker.filter(|_| !thread::with(thread::Thread::is_inside)) {
        unnoticed(|| tracker.exit());
    }
}
