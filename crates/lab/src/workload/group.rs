//! The processes of some tasks, as their parent sees them.

use super::{Responses, Task};
use crate::{Error, Result, libraries, sys};
use gpuprio_linux::clock;
use gpuprio_protocol::{PRIORITY_VARIABLE, SOCKET_VARIABLE};
use nix::sys::signal::Signal;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::Duration;

/// Time for every task to get its orders before the first release.
const START_DELAY: Duration = Duration::from_millis(50);

/// Dropping this kills it.
pub(super) struct TaskProcess {
    name: String,
    child: Child,
    orders: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl TaskProcess {
    pub fn spawn(task: &Task, socket: &Path) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["task", &task.name]).stdin(Stdio::piped()).stdout(Stdio::piped());
        command.env(SOCKET_VARIABLE, socket).env_remove(PRIORITY_VARIABLE).env_remove("LD_PRELOAD");
        if task.interposed {
            command.env("LD_PRELOAD", libraries::interposer()?);
        }
        let mut child = sys::end_with_us(&mut command, Signal::SIGKILL).spawn()?;
        let orders = child.stdin.take().expect("its input is a pipe");
        let answers = BufReader::new(child.stdout.take().expect("its output is a pipe"));
        let mut process = Self { name: task.name.clone(), child, orders, answers };
        process.send(task)?;
        Ok(process)
    }

    pub fn pid(&self) -> i32 {
        self.child.id() as i32
    }

    /// Returns whether it runs under SCHED_FIFO.
    pub fn await_ready(&mut self) -> Result<bool> {
        self.receive()
    }

    fn send(&mut self, orders: &impl Serialize) -> Result<()> {
        let line = serde_json::to_string(orders)? + "\n";
        self.orders.write_all(line.as_bytes()).map_err(|_| Error::TaskEnded(self.name.clone()))
    }

    fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        serde_json::from_str(&line).map_err(|_| Error::TaskEnded(self.name.clone()))
    }
}

impl Drop for TaskProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Tasks that are ready. Dropping this ends them.
pub struct TaskGroup {
    pub(super) processes: Vec<TaskProcess>,
    /// Those with a priority got it under SCHED_FIFO.
    pub is_real_time: bool,
}

impl TaskGroup {
    /// Each task's process.
    pub fn pids(&self) -> Vec<i32> {
        self.processes.iter().map(TaskProcess::pid).collect()
    }

    /// Releases all together, for `length`. Returns the time of that release.
    pub fn start(&mut self, length: Duration) -> Result<Duration> {
        let start = clock::now() + START_DELAY;
        for process in &mut self.processes {
            process.send(&(start, start + length))?;
        }
        Ok(start)
    }

    /// Waits for each task's last job.
    pub fn finish(mut self) -> Result<Vec<Responses>> {
        self.processes.iter_mut().map(TaskProcess::receive).collect()
    }
}
