//! What every trial needs: the daemon, and workers that it knows.

use super::assumption::{Step, Stop};
use super::order::{Order, Work};
use super::worker::{PATIENCE, Worker};
use crate::workload::Responses;
use gpuprio_api::{
    Client,
    status::{Process, State, Status},
};
use gpuprio_core::{Backend, SOCKET_VARIABLE};
use std::cell::RefCell;
use std::time::{Duration, Instant};

/// The priority of an urgent worker, on the GPU and on the CPU.
pub const URGENT: u8 = 90;
pub const STATUS_INTERVAL: Duration = Duration::from_millis(4);
/// The pause before a job lets the hog get back onto the GPU.
const LEAST_PAUSE: Duration = Duration::from_millis(8);
/// Pauses differ by this, so that jobs meet the hog at all points of a time slice.
const PAUSE_STEP: Duration = Duration::from_micros(173);

pub struct Bench<'a> {
    client: &'a Client,
    /// The backend stops a running kernel.
    pub preempts: bool,
    /// The backend parks only programs that have the interposer.
    pub needs_interposer: bool,
    /// The backend is one of NVIDIA's open kernel module, which announces no new context.
    pub has_open_module: bool,
    started: RefCell<Vec<i32>>,
}

/// What `status` says of a worker.
pub fn listing<'a>(status: &'a Status, worker: &Worker) -> Option<&'a Process> {
    status.processes.iter().find(|process| process.pid == worker.pid())
}

impl<'a> Bench<'a> {
    pub fn new(client: &'a Client, backend: Backend) -> Self {
        Self {
            client,
            preempts: backend.preempts(),
            needs_interposer: !backend.preempts(),
            has_open_module: backend == Backend::Nvidia,
            started: RefCell::default(),
        }
    }

    pub fn status(&self) -> Step<Status> {
        Ok(self.client.status()?)
    }

    /// Fails with `complaint` unless the status comes to be as wanted.
    pub fn await_status(&self, complaint: &str, wanted: impl Fn(&Status) -> bool) -> Step<Status> {
        let start = Instant::now();
        loop {
            let status = self.status()?;
            if wanted(&status) {
                return Ok(status);
            }
            if start.elapsed() > PATIENCE {
                return Stop::fails(complaint);
            }
            std::thread::sleep(STATUS_INTERVAL);
        }
    }

    pub fn set_priority(&self, worker: &Worker, priority: u8) -> Step<()> {
        self.client.set(worker.pid(), Some(priority))?;
        Ok(())
    }

    pub fn has_started(&self, pid: i32) -> bool {
        self.started.borrow().contains(&pid)
    }

    fn start(&self, name: &str, interposed: bool, priority: u8) -> Step<Worker> {
        let library = interposed.then(crate::libraries::interposer).transpose()?;
        let mut variables = vec![(SOCKET_VARIABLE, self.client.socket().as_os_str())];
        if let Some(library) = &library {
            variables.push(("LD_PRELOAD", library.as_os_str()));
        }
        let worker = Worker::start(name, &variables)?;
        self.started.borrow_mut().push(worker.pid());
        if interposed || !self.needs_interposer {
            let complaint = format!("the daemon did not find {name}");
            let is_found = |it: &Process| !it.gpus.iter().any(|gpu| gpu.gated);
            self.await_status(&complaint, |status| listing(status, &worker).is_some_and(is_found))?;
            self.set_priority(&worker, priority)?;
        }
        Ok(worker)
    }

    /// A worker with the interposer and a high priority.
    pub fn urgent(&self, name: &str) -> Step<Worker> {
        let mut worker = self.start(name, true, URGENT)?;
        worker.obey(Order::BeRealTime(URGENT))?;
        Ok(worker)
    }

    /// A best-effort worker that the backend can park.
    pub fn background(&self, name: &str) -> Step<Worker> {
        self.start(name, self.needs_interposer, 0)
    }

    /// A best-effort worker whose calls go straight to the driver.
    pub fn without_interposer(&self, name: &str) -> Step<Worker> {
        self.start(name, false, 0)
    }

    /// Runs `job` several times. Each starts when the update after the last has ended.
    pub fn time_jobs(&self, probe: &mut Worker, job: Work, count: u32) -> Step<Responses> {
        let mut responses = Vec::new();
        for index in 0..count {
            self.await_status("the probe's segment did not end with its work", |status| {
                listing(status, probe).is_none_or(|probe| probe.state != State::Running)
            })?;
            std::thread::sleep(LEAST_PAUSE + PAUSE_STEP * index);
            responses.push(probe.obey(Order::Run(job))?.length());
        }
        responses.sort_unstable();
        Ok(Responses(responses))
    }
}
