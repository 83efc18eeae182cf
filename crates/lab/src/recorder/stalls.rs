//! Notices when a hypervisor takes a core away: a real-time thread there wakes late.

use gpuprio_linux::{Cores, ThreadId, clock, machine, pin_to};
use gpuprio_profile::Stalls;
use gpuprio_protocol::follow::Span;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

/// How long a thread sleeps, and how much later it may wake.
const SLEEP: Duration = Duration::from_micros(500);

/// The stalls of `core`, until the other end of `stop` is dropped.
fn detect(core: usize, stop: &Receiver<()>) -> Vec<Span> {
    let mut stalls = Vec::new();
    // Below a real-time priority, any task would look like a stall.
    if !super::outrank_clients() || pin_to(ThreadId::CALLER, core).is_err() {
        return stalls;
    }
    let mut last_wake = None;
    while stop.recv_timeout(SLEEP) == Err(RecvTimeoutError::Timeout) {
        let now = clock::now();
        if let Some(last) = last_wake
            && now - last > 2 * SLEEP
        {
            stalls.push(Span::new(clock::nanos(last), clock::nanos(now)));
        }
        last_wake = Some(now);
    }
    stalls
}

struct CoreThread {
    stop: Sender<()>,
    thread: JoinHandle<Vec<Span>>,
}

impl CoreThread {
    fn start(core: usize) -> Self {
        let (stop, is_stopped) = mpsc::channel();
        Self { stop, thread: std::thread::spawn(move || detect(core, &is_stopped)) }
    }

    fn finish(self) -> Vec<Span> {
        drop(self.stop);
        self.thread.join().unwrap_or_default()
    }
}

/// A thread on each core, but none on a machine that has never lost one.
pub struct StallDetector(Vec<CoreThread>);

impl StallDetector {
    pub fn start() -> Self {
        if machine::stolen_time().is_zero() {
            return Self(Vec::new());
        }
        let cores = Cores::of(ThreadId::CALLER).unwrap_or_default();
        Self(cores.iter().map(CoreThread::start).collect())
    }

    pub fn finish(self) -> Stalls {
        Stalls(self.0.into_iter().map(CoreThread::finish).collect())
    }
}
