//! The control thread's end of one engine.

use super::events::{self, EngineEvent, EventKind, EventWriter};
use super::{Command, Displaced, Doorbells, Engine, EngineStatus, Lines, MAX_CLIENTS};
use crate::driver::Parker;
use crate::workers;
use gpuprio_core::{Pid, Time};
use gpuprio_linux::{ThreadId, clock};
use nix::sys::eventfd::{EfdFlags, EventFd};
use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;
use tokio::sync::watch;

/// Room for a reload that changes every client, twice over.
const RING: usize = 2 * MAX_CLIENTS;
/// A preemption that times out keeps a call of the driver for 100 ms, and with the first
/// revision of the patch for that long for each TSG. The open kernel module waits for its
/// firmware for up to 45 s. An engine in such a call is alive.
const SLOW_CALL: Range<Duration> = Duration::from_millis(250)..Duration::from_secs(60);

struct Queue {
    waiting: VecDeque<Command>,
    commands: rtrb::Producer<Command>,
    receipts: rtrb::Consumer<Option<Displaced>>,
    /// How many commands have gone into the ring.
    sent: u64,
}

pub struct EngineHandle {
    queue: RefCell<Queue>,
    events: RefCell<rtrb::Consumer<EngineEvent>>,
    /// How many commands have taken effect.
    done: watch::Sender<u64>,
    doorbells: Arc<Doorbells>,
    thread: JoinHandle<()>,
    thread_id: ThreadId,
    pub status: Arc<EngineStatus>,
}

pub(super) fn doorbell() -> io::Result<EventFd> {
    Ok(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?)
}

/// A ring whose memory has all been written, so that the engine takes no page fault on it.
fn ring<T>(room: usize, filler: impl Fn() -> T) -> (rtrb::Producer<T>, rtrb::Consumer<T>) {
    let (mut producer, mut consumer) = rtrb::RingBuffer::new(room);
    while producer.push(filler()).is_ok() {}
    while consumer.pop().is_ok() {}
    (producer, consumer)
}

/// Starts the engine's thread, and waits until that has its priority.
fn spawn(engine: Engine) -> io::Result<(JoinHandle<()>, ThreadId)> {
    let (report, reported) = mpsc::channel();
    let thread = std::thread::Builder::new().name("gpuprio-engine".into()).spawn(move || {
        let is_real_time = gpuprio_linux::run_near_top(ThreadId::CALLER, 0);
        engine.lines.status.is_real_time.store(is_real_time, Relaxed);
        let _ = report.send(ThreadId::current());
        engine.run();
    })?;
    Ok((thread, reported.recv().map_err(io::Error::other)?))
}

impl EngineHandle {
    pub fn start(parker: Box<dyn Parker>, news: Arc<EventFd>) -> io::Result<Self> {
        let doorbells = Arc::new(Doorbells { commands: doorbell()?, news });
        let status = Arc::<EngineStatus>::default();
        let (commands, command_reader) = ring(RING, || Command::Ping);
        let (receipt_writer, receipts) = ring(RING, || None);
        let no_event =
            EngineEvent { kind: EventKind::Parked(Pid(0)), start: Time::ZERO, end: Time::ZERO };
        let (event_ring, events) = ring(events::ROOM, || no_event);
        let lines = Lines {
            commands: command_reader,
            receipts: receipt_writer,
            events: EventWriter { ring: event_ring, status: Arc::clone(&status) },
            doorbells: Arc::clone(&doorbells),
            status: Arc::clone(&status),
        };
        let (thread, thread_id) = spawn(Engine::new(parker, lines)?)?;
        Ok(Self {
            queue: Queue { waiting: VecDeque::new(), commands, receipts, sent: 0 }.into(),
            events: events.into(),
            done: watch::Sender::new(0),
            doorbells,
            thread,
            thread_id,
            status,
        })
    }

    pub fn thread_id(&self) -> ThreadId {
        self.thread_id
    }

    /// Takes what the engine has done since the last call.
    pub fn take_events(&self) -> Vec<EngineEvent> {
        let mut ring = self.events.borrow_mut();
        (0..ring.slots()).map_while(|_| ring.pop().ok()).collect()
    }

    /// The engine applies all of `commands` before it next calls the driver.
    pub fn send(&self, commands: impl IntoIterator<Item = Command>) {
        let queue = &mut *self.queue.borrow_mut();
        queue.waiting.extend(commands);
        let unanswered = (queue.sent - *self.done.borrow()) as usize;
        let count = queue.waiting.len().min(RING - unanswered);
        if count > 0
            && let Ok(room) = queue.commands.write_chunk_uninit(count)
        {
            queue.sent += room.fill_from_iter(queue.waiting.drain(..count)) as u64;
            let _ = self.doorbells.commands.write(1);
        }
    }

    /// Waits until all that was sent has taken effect, or only the driver is holding that up.
    pub async fn settle(&self) {
        // A receipt comes before the driver is called, so it takes a second round.
        self.answer().await;
        self.answer().await;
    }

    /// Waits until the engine has run, or only the driver is holding that up.
    pub async fn answer(&self) {
        tokio::select! {
            biased;
            () = self.await_receipt() => {}
            () = self.await_slow_call() => {}
        }
    }

    async fn await_slow_call(&self) {
        loop {
            let start = Time::from_nanos(self.status.round_start_ns.load(Relaxed));
            if !start.is_zero() && SLOW_CALL.contains(&clock::now().saturating_sub(start)) {
                return;
            }
            tokio::time::sleep(SLOW_CALL.start).await;
        }
    }

    async fn await_receipt(&self) {
        self.send([Command::Ping]);
        let target = {
            let queue = self.queue.borrow();
            queue.sent + queue.waiting.len() as u64
        };
        let _ = self.done.subscribe().wait_for(|done| *done >= target).await;
    }

    /// Frees what the engine has handed back, and sends what has waited for room.
    pub fn take_receipts(&self) {
        let mut count = 0;
        while let Ok(displaced) = self.queue.borrow_mut().receipts.pop() {
            // It may be the last to hold the device, and closing that can take long.
            if let Some(Displaced::Parker(parker)) = displaced {
                workers::spawn(move || drop(parker));
            }
            count += 1;
        }
        self.done.send_modify(|done| *done += count);
        self.send([]);
    }

    pub fn ask_to_stop(&self) {
        let mut queue = self.queue.borrow_mut();
        queue.waiting.clear();
        // With the engine at its end, receipts need no room.
        let _ = queue.commands.push(Command::Stop);
        let _ = self.doorbells.commands.write(1);
    }

    /// Unparks everybody, and waits for the thread.
    pub fn stop(&self) {
        while !self.thread.is_finished() {
            self.ask_to_stop();
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::driver::Target;
    use std::sync::atomic::AtomicU32;

    /// Counts how often it is stopped. The first few times, that is slow.
    struct SlowToStop(Arc<AtomicU32>);

    impl Parker for SlowToStop {
        fn enforce(&mut self, _: Time, _: bool, _: &mut [Target]) -> nix::Result<bool> {
            Ok(false)
        }

        fn stop(&mut self, _: &mut [Target]) {
            if self.0.fetch_add(1, Relaxed) < 10 {
                std::thread::sleep(Duration::from_millis(50));
            }
        }
    }

    #[test]
    fn a_slow_driver_is_stopped_once() {
        let stops = Arc::<AtomicU32>::default();
        let parker = Box::new(SlowToStop(Arc::clone(&stops)));
        let engine = EngineHandle::start(parker, doorbell().unwrap().into()).unwrap();
        engine.stop();
        assert_eq!(stops.load(Relaxed), 1);
    }
}
