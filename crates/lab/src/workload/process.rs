//! A child that runs this program, and is spoken to in lines of JSON.

use crate::{Error, Result};
use gpuprio_core::PRIORITY_VARIABLE;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

/// A process that is stuck in the driver for longer than this is left behind.
const EXIT_PATIENCE: Duration = Duration::from_secs(10);

/// Dropping this kills it.
pub struct TaskProcess {
    name: String,
    child: Child,
    /// `None` once its input has ended.
    orders: Option<ChildStdin>,
    answers: BufReader<ChildStdout>,
}

/// Runs `task NAME` of this program, with no interposer and no priority.
pub fn task_command(name: &str) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["task", name]).env_remove(PRIORITY_VARIABLE).env_remove("LD_PRELOAD");
    Ok(command)
}

impl TaskProcess {
    /// `command` is from [`task_command`].
    pub fn spawn(name: &str, command: &mut Command) -> Result<Self> {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let orders = child.stdin.take();
        let answers = BufReader::new(child.stdout.take().expect("its output is a pipe"));
        Ok(Self { name: name.into(), child, orders, answers })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn pid(&self) -> i32 {
        self.child.id() as i32
    }

    pub fn send(&mut self, orders: &impl Serialize) -> Result<()> {
        let line = serde_json::to_string(orders)? + "\n";
        let sent = self.orders.as_mut().and_then(|input| input.write_all(line.as_bytes()).ok());
        sent.ok_or_else(|| Error::TaskEnded(self.name.clone()))
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        serde_json::from_str(&line).map_err(|_| Error::TaskEnded(self.name.clone()))
    }

    /// Whether it has answered or ended within `patience`.
    pub fn await_answer(&self, patience: Duration) -> Result<bool> {
        if !self.answers.buffer().is_empty() {
            return Ok(true);
        }
        let timeout = PollTimeout::try_from(patience).unwrap_or(PollTimeout::MAX);
        let pipe = self.answers.get_ref().as_fd();
        loop {
            match poll(&mut [PollFd::new(pipe, PollFlags::POLLIN)], timeout) {
                Err(Errno::EINTR) => {}
                ready => return Ok(ready? > 0),
            }
        }
    }

    /// Ends its input, and returns whether it has then ended by itself in time.
    pub fn dismiss(&mut self, patience: Duration) -> bool {
        self.orders = None;
        self.ends_within(patience)
    }

    /// Returns whether it has ended in good time.
    pub fn kill(&mut self) -> bool {
        let _ = self.child.kill();
        self.ends_within(EXIT_PATIENCE)
    }

    fn ends_within(&mut self, patience: Duration) -> bool {
        let start = Instant::now();
        while let Ok(None) = self.child.try_wait() {
            if start.elapsed() > patience {
                return false;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        true
    }
}

impl Drop for TaskProcess {
    fn drop(&mut self) {
        self.kill();
    }
}
