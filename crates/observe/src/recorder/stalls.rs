//! Notices when a hypervisor takes a core away: a real-time thread there wakes late.

use crate::Stalls;
use gpuprio_api::follow::Span;
use gpuprio_linux::{Cores, Scheduling, ThreadId, clock, machine, pin_to};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

/// How much later than it has asked for a thread may wake.
pub const LATENESS: Duration = Duration::from_micros(500);
/// No task may look like a stall.
const PRIORITY: u8 = 99;

/// Reports the stalls of `core`, until the other end of `stop` is dropped.
fn detect(core: usize, sleep: Duration, stop: &Receiver<()>, stalls: &Sender<Span>) {
    let is_on_top = Scheduling::fifo(PRIORITY).apply(ThreadId::CALLER).is_ok();
    if !is_on_top || pin_to(ThreadId::CALLER, core).is_err() {
        return;
    }
    let mut last_wake = None;
    while stop.recv_timeout(sleep) == Err(RecvTimeoutError::Timeout) {
        let now = clock::now();
        if let Some(last) = last_wake.replace(now).filter(|last| now - *last > sleep + LATENESS) {
            let _ = stalls.send(Span::new(clock::nanos(last), clock::nanos(now)));
        }
    }
}

struct CoreThread {
    stop: Sender<()>,
    /// It returns its CPU time.
    thread: JoinHandle<Duration>,
    stalls: Receiver<Span>,
}

impl CoreThread {
    fn start(core: usize, sleep: Duration) -> Self {
        let (stop, is_stopped) = mpsc::channel();
        let (report, stalls) = mpsc::channel();
        let watch = move || clock::with_cost(|| detect(core, sleep, &is_stopped, &report)).1;
        Self { stop, thread: std::thread::spawn(watch), stalls }
    }

    fn finish(self) -> Duration {
        drop(self.stop);
        self.thread.join().unwrap_or_default()
    }
}

/// A thread on each core, but none on a machine that has never lost one. Dropping this ends them.
pub struct StallDetector(Vec<CoreThread>);

impl StallDetector {
    /// It misses the stalls that are shorter than `sleep`.
    pub fn start(sleep: Duration) -> Self {
        if machine::stolen_time().is_zero() {
            return Self(Vec::new());
        }
        let cores = Cores::of(ThreadId::CALLER).unwrap_or_default();
        Self(cores.iter().map(|core| CoreThread::start(core, sleep)).collect())
    }

    /// Adds those that it has noticed since the last call.
    pub fn collect(&self, stalls: &mut Stalls) {
        stalls.0.resize(self.0.len(), Vec::new());
        for (known, thread) in stalls.0.iter_mut().zip(&self.0) {
            known.extend(thread.stalls.try_iter());
        }
    }

    /// Ends it. Returns the most CPU time that it has itself taken from a core.
    pub fn finish(self) -> Duration {
        self.0.into_iter().map(CoreThread::finish).max().unwrap_or_default()
    }
}
