//! The engines of all GPUs.

use super::events::EngineEvent;
use super::handle::{EngineHandle, doorbell};
use super::{Command, EngineStatus};
use crate::driver::Parker;
use crate::{Error, sys};
use gpuprio_linux::ThreadId;
use nix::sys::eventfd::EventFd;
use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use tokio::sync::watch;

/// An engine outlives its GPU, so that its counts do, and serves the next with that index.
pub struct Engines {
    handles: RefCell<Vec<Rc<EngineHandle>>>,
    /// How many of them have a GPU now.
    count: Cell<usize>,
    news: Arc<EventFd>,
    /// Every piece of news touches it.
    heard: watch::Sender<()>,
}

impl Engines {
    /// There are none until [`Self::install`].
    pub fn new() -> io::Result<Self> {
        let news = Arc::new(doorbell()?);
        Ok(Self {
            handles: RefCell::default(),
            count: 0.into(),
            news,
            heard: watch::Sender::new(()),
        })
    }

    /// Makes sure that there is an engine for each of `parkers`. Returns for each the command
    /// that hands its parker over, unless it is new and has that already.
    pub fn install(&self, parkers: Vec<Box<dyn Parker>>) -> io::Result<Vec<Option<Command>>> {
        let mut handles = self.handles.borrow_mut();
        let mut commands = Vec::new();
        for (gpu, parker) in parkers.into_iter().enumerate() {
            if gpu < handles.len() {
                commands.push(Some(Command::Parker(parker)));
                continue;
            }
            let handle = EngineHandle::start(parker, Arc::clone(&self.news))?;
            let is_followed = handles.first().is_some_and(|it| it.status.is_followed.load(Relaxed));
            handle.status.is_followed.store(is_followed, Relaxed);
            handles.push(Rc::new(handle));
            commands.push(None);
        }
        self.count.set(commands.len());
        Ok(commands)
    }

    pub fn count(&self) -> usize {
        self.count.get()
    }

    fn all(&self) -> Vec<Rc<EngineHandle>> {
        self.handles.borrow().clone()
    }

    /// By the index of their GPU.
    pub fn statuses(&self) -> Vec<Arc<EngineStatus>> {
        self.handles.borrow().iter().map(|handle| Arc::clone(&handle.status)).collect()
    }

    pub fn total(&self, counter: impl Fn(&EngineStatus) -> &AtomicU64) -> u64 {
        self.handles.borrow().iter().map(|handle| counter(&handle.status).load(Relaxed)).sum()
    }

    pub fn are_real_time(&self) -> bool {
        self.handles.borrow().iter().all(|handle| handle.status.is_real_time.load(Relaxed))
    }

    pub fn thread_ids(&self) -> Vec<ThreadId> {
        self.handles.borrow().iter().map(|handle| handle.thread_id()).collect()
    }

    /// Takes what they have done since the last call, each with the index of its GPU.
    pub fn take_events(&self) -> Vec<(usize, EngineEvent)> {
        let mut events = Vec::new();
        for (gpu, handle) in self.handles.borrow().iter().enumerate() {
            events.extend(handle.take_events().into_iter().map(|event| (gpu, event)));
        }
        events
    }

    /// Each command is for the GPU with that index. An engine applies all of its own before
    /// it next calls the driver.
    pub fn send(&self, mut commands: Vec<(usize, Command)>) {
        for (gpu, handle) in self.handles.borrow().iter().enumerate() {
            handle.send(commands.extract_if(.., |(to, _)| *to == gpu).map(|(_, command)| command));
        }
    }

    /// Waits until all that was sent has taken effect, or only the driver is holding that up.
    pub async fn settle(&self) {
        for handle in self.all() {
            handle.settle().await;
        }
    }

    /// Waits until each has shown that it is alive.
    pub async fn answer(&self) {
        for handle in self.all() {
            handle.answer().await;
        }
    }

    /// Waits until a process is busy.
    pub async fn await_busy(&self) {
        let mut news = self.heard.subscribe();
        for handle in self.all() {
            handle.status.wants_busy_news.store(true, Relaxed);
            // This makes the engine see the wish.
            handle.send([Command::Ping]);
        }
        let has_answered = |handle: &Rc<EngineHandle>| !handle.status.wants_busy_news.load(Relaxed);
        let _ = news.wait_for(|()| self.handles.borrow().iter().any(has_answered)).await;
    }

    /// Takes their receipts, and calls `on_news` whenever a call of the driver may have
    /// failed. Ends only when the daemon must.
    pub async fn attend(&self, on_news: impl Fn()) -> Result<(), Error> {
        let news = sys::watch(self.news.as_fd())?;
        loop {
            news.readable().await?.clear_ready();
            for handle in self.all() {
                handle.take_receipts();
            }
            self.heard.send_replace(());
            on_news();
            if let Some(stuck) = self.statuses().iter().find(|status| status.is_stuck.load(Relaxed))
            {
                return Err(Error::DriverStuck(stuck.last_error()));
            }
        }
    }

    /// Unparks everybody, and waits for the threads.
    pub fn stop(&self) {
        for handle in self.all() {
            handle.ask_to_stop();
        }
        for handle in self.all() {
            handle.stop();
        }
    }
}
