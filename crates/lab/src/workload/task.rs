//! The process of one task. It reads and writes lines of JSON: its [`Task`],
//! whether it is real-time once it is ready, its start and end, its responses.

use super::cuda::Context;
use super::{Responses, Task};
use crate::{Error, Result, sys};
use gpuprio_linux::{Scheduling, ThreadId, clock, pin_to};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::ffi::CString;
use std::io::{self, Write};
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

fn compute(time: Duration) {
    let end = clock::thread_cpu_time() + time;
    while clock::thread_cpu_time() < end {}
}

/// `None` for a task that does not use the GPU.
fn open_gpu(task: &Task) -> Result<Option<Context>> {
    if !task.uses_gpu() {
        return Ok(None);
    }
    let gpu = Context::create(task.spins)?;
    // A real driver loads the kernel at its first launch.
    gpu.spin(Duration::ZERO)?;
    Ok(Some(gpu))
}

/// Gives this thread the task's core and priority. Returns whether it is real-time.
fn place(task: &Task) -> Result<bool> {
    if let Some(core) = task.core {
        pin_to(ThreadId::CALLER, core)?;
    }
    if task.priority > 0 && Scheduling::fifo(task.priority).apply(ThreadId::CALLER).is_ok() {
        return Ok(true);
    }
    sys::be_nicer(task.niceness);
    nix::sys::prctl::set_timerslack(1)?;
    Ok(false)
}

fn run_jobs(
    task: &Task,
    gpu: Option<&Context>,
    start: Duration,
    end: Duration,
) -> Result<Responses> {
    let mut responses = Vec::new();
    let mut release = start;
    while release < end {
        clock::sleep_until(release);
        compute(task.cpu_time);
        if let Some(gpu) = gpu {
            gpu.spin(task.gpu_time)?;
        }
        let finish = clock::now();
        responses.push(finish - release);
        // A late real-time job delays the next one. A best-effort task has no backlog.
        release += task.period;
        if task.priority == 0 || finish >= end {
            release = release.max(finish);
        }
    }
    responses.sort_unstable();
    Ok(Responses(responses))
}

/// Makes this process the task that a [`Runner`](super::Runner) has started it for.
pub fn serve_task(name: &str) -> Result<()> {
    let task: Task = receive()?;
    take_name(name);
    let gpu = open_gpu(&task)?;
    let is_real_time = place(&task)?;
    send(&is_real_time)?;
    let (start, end) = receive()?;
    send(&run_jobs(&task, gpu.as_ref(), start, end)?)
}
