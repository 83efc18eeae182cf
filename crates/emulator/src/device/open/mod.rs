//! NVIDIA's open kernel module: what its nodes answer. `fuse` and `seccomp` receive the calls.

mod controls;
mod disable;
mod escapes;
pub mod fuse;
mod namespace;
mod objects;
pub mod seccomp;

use super::Faults;
use super::sched::{Answer, Caller};
use crate::machine::Machine;
use crate::{OpenModule, Quirk, sys};
use gpuprio_emulator_wire::gpus::MEMORY_CLASS;
use gpuprio_ioctl_sys::nvidia;
use objects::{Client, Clients, FREEING, Object};
use std::io;
use std::sync::atomic::AtomicU32;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// How long the lock is kept under [`Quirk::SlowTeardown`].
const SLOW_TEARDOWN: Duration = Duration::from_secs(1);
/// The same under [`Quirk::SlowMemory`].
const SLOW_MEMORY: Duration = Duration::from_millis(20);

/// The error is what a call's `status` says.
type Status<T = ()> = Result<T, u32>;
type Job = Box<dyn FnOnce() + Send>;

/// One opening of a node, which all copies of its descriptor share.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileId(pub u64);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Node {
    Control,
    /// The node of the card with this index, which is its minor number too.
    Card(usize),
}

impl Node {
    pub fn name(self) -> String {
        match self {
            Self::Control => nvidia::CONTROL_NODE.into(),
            Self::Card(minor) => format!("{}{minor}", nvidia::GPU_NODE),
        }
    }
}

pub struct Call {
    pub node: Node,
    pub file: FileId,
    pub caller: Caller,
    pub request: u32,
    pub input: Vec<u8>,
}

pub struct Module {
    machine: Arc<Machine>,
    settings: OpenModule,
    faults: Faults,
    /// How many disables and enables there have been.
    switches: AtomicU32,
    clients: Mutex<Clients>,
    /// Each stands for a lock of the driver's: a thread that does one job at a time.
    locks: Vec<Sender<Job>>,
}

fn start_lock() -> io::Result<Sender<Job>> {
    let (lock, jobs) = mpsc::channel::<Job>();
    sys::spawn_hardware("gpu-firmware", move || jobs.into_iter().for_each(|job| job()))?;
    Ok(lock)
}

impl Module {
    pub(super) fn start(
        machine: &Arc<Machine>,
        settings: &OpenModule,
        faults: Faults,
    ) -> io::Result<Arc<Self>> {
        let locks = if settings.has(Quirk::SeparateLocks) { settings.gpus } else { 1 };
        Ok(Arc::new(Self {
            machine: Arc::clone(machine),
            settings: settings.clone(),
            faults,
            switches: 0.into(),
            clients: Mutex::default(),
            locks: (0..locks).map(|_| start_lock()).collect::<io::Result<_>>()?,
        }))
    }

    /// The GPUs come first.
    fn cards(&self) -> usize {
        self.settings.gpus + usize::from(self.settings.has(Quirk::DisplayChip))
    }

    pub fn nodes(&self) -> Vec<Node> {
        [Node::Control].into_iter().chain((0..self.cards()).map(Node::Card)).collect()
    }

    fn clients(&self) -> MutexGuard<'_, Clients> {
        self.clients.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A client answers only through the file that has made it.
    fn with_client<T>(
        &self,
        call: &Call,
        handle: u32,
        action: impl FnOnce(&mut Client) -> Status<T>,
    ) -> Status<T> {
        let is_callers = |client: &&mut Client| {
            client.file == call.file
                && (!self.settings.has(Quirk::ChecksPid) || call.caller.pid() == Some(client.pid))
        };
        let mut clients = self.clients();
        match clients.all.get_mut(&handle).filter(is_callers) {
            Some(client) => action(client),
            None => Err(clients.status_without(handle)),
        }
    }

    /// Has `job` done once the lock of `card` is free.
    fn under_lock(&self, card: usize, job: impl FnOnce() + Send + 'static) {
        // The thread ends only with the emulator.
        let _ = self.locks[card % self.locks.len()].send(Box::new(job));
    }

    /// `reply` may be called later, by another thread.
    pub fn ioctl(self: &Arc<Self>, call: Call, reply: impl FnOnce(Answer) + Send + 'static) {
        let Some(card) = self.card_to_lock(&call) else { return reply(self.answer(&call)) };
        let module = Arc::clone(self);
        self.under_lock(card, move || reply(module.answer(&call)));
    }

    /// Takes the time that these need to be made or freed, if any is memory.
    fn pay_for_memory(&self, objects: &[Object]) {
        if self.settings.has(Quirk::SlowMemory) && objects.iter().any(|it| it.class == MEMORY_CLASS)
        {
            std::thread::sleep(SLOW_MEMORY);
        }
    }

    /// The caller has the lock.
    fn tear_down(&self, objects: &[Object]) {
        self.pay_for_memory(objects);
        for _context in objects.iter().filter(|object| object.work.is_some()) {
            std::thread::sleep(FREEING);
        }
        if self.settings.has(Quirk::SlowTeardown) && objects.iter().any(|it| it.disables > 0) {
            std::thread::sleep(SLOW_TEARDOWN);
        }
    }

    /// The last descriptor of `file` has been closed. That enables nothing.
    pub fn release(self: &Arc<Self>, file: FileId) {
        let objects = self.clients().close(file);
        if let Some(card) = objects.iter().find_map(|object| object.card) {
            let module = Arc::clone(self);
            self.under_lock(card, move || module.tear_down(&objects));
        }
    }
}
