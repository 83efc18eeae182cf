//! The process of some tasks. It reads and writes lines of JSON: its [`ProcessPlan`], whether it
//! is real-time once it is ready, its start and end, and the jobs of each thread.

use super::cuda::Context;
use super::jobs::Worker;
use super::plan::ThreadPlan;
use super::{Job, ProcessPlan};
use crate::{Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::ffi::CString;
use std::io::{self, Write};
use std::sync::{Barrier, OnceLock};
use std::time::Duration;

pub fn receive<T: DeserializeOwned>() -> Result<T> {
    let line = io::stdin().lines().next().ok_or(Error::NoOrders)??;
    Ok(serde_json::from_str(&line)?)
}

/// A parent that no longer listens is no error.
pub fn send(answer: &impl Serialize) -> Result<()> {
    match writeln!(io::stdout(), "{}", serde_json::to_string(answer)?) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.map_err(Error::Answer),
    }
}

/// Shows `name` in the process list.
pub fn take_name(name: &str) {
    if let Ok(name) = CString::new(name) {
        let _ = nix::sys::prctl::set_name(&name);
    }
}

/// What the threads of a process share.
struct Team<'a> {
    context: Option<&'a Context>,
    /// All meet here when they are ready, and again when the times have come.
    barrier: Barrier,
    lacks_priority: OnceLock<()>,
    times: OnceLock<(Duration, Duration)>,
}

impl Team<'_> {
    fn prepare<'w>(&'w self, plan: &'w ThreadPlan) -> Result<Worker<'w>> {
        let worker = Worker::new(plan, self.context)?;
        if !worker.take_place()? {
            let _ = self.lacks_priority.set(());
        }
        Ok(worker)
    }

    fn report_and_listen(&self) -> Result<()> {
        send(&self.lacks_priority.get().is_none())?;
        let _ = self.times.set(receive()?);
        Ok(())
    }

    fn work_as_thread(&self, plan: &ThreadPlan) -> Result<Vec<Job>> {
        take_name(&plan.name);
        self.work(plan)
    }

    fn work(&self, plan: &ThreadPlan) -> Result<Vec<Job>> {
        let worker = self.prepare(plan);
        let is_leader = self.barrier.wait().is_leader();
        let heard = if is_leader { self.report_and_listen() } else { Ok(()) };
        self.barrier.wait();
        heard?;
        let (start, end) = *self.times.get().ok_or(Error::NoOrders)?;
        worker?.run(start, end)
    }
}

/// Makes this process the one that a [`Runner`](super::Runner) has started it for.
pub fn serve_task(name: &str) -> Result<()> {
    let program: ProcessPlan = receive()?;
    take_name(name);
    let uses_gpu = program.threads.iter().any(ThreadPlan::uses_gpu);
    let context = uses_gpu.then(|| Context::create(program.spins)).transpose()?;
    let team = Team {
        context: context.as_ref(),
        barrier: Barrier::new(program.threads.len()),
        lacks_priority: OnceLock::new(),
        times: OnceLock::new(),
    };
    if let [only] = &program.threads[..] {
        return send(&[team.work(only)?]);
    }
    let jobs = std::thread::scope(|scope| {
        let team = &team;
        let start = |plan| scope.spawn(move || team.work_as_thread(plan));
        let threads: Vec<_> = program.threads.iter().map(start).collect();
        let ended = |_| Error::TaskEnded(name.into());
        threads.into_iter().map(|thread| thread.join().map_err(ended)?).collect::<Result<Vec<_>>>()
    });
    send(&jobs?)
}
