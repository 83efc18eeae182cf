//! A child that runs this program, and is spoken to in lines of JSON.

use crate::{Error, Result, sys};
use gpuprio_protocol::{PRIORITY_VARIABLE, SOCKET_VARIABLE};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

/// A process that is stuck in the driver for longer than this is left behind.
const EXIT_PATIENCE: Duration = Duration::from_secs(10);

/// Dropping this kills it.
pub struct TaskProcess {
    name: String,
    child: Child,
    orders: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl TaskProcess {
    /// Runs `task NAME` with these further `options`.
    pub fn spawn(
        name: &str,
        options: &[&str],
        interposer: Option<&Path>,
        socket: &Path,
    ) -> Result<Self> {
        let preload = interposer.map(|library| ("LD_PRELOAD", library.as_os_str()));
        let variables: Vec<_> =
            preload.into_iter().chain([(SOCKET_VARIABLE, socket.as_os_str())]).collect();
        Self::spawn_with(name, options, &variables)
    }

    /// The same with these variables, and no interposer unless they name one.
    pub fn spawn_with(name: &str, options: &[&str], variables: &[(&str, &OsStr)]) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["task", name]).args(options).stdin(Stdio::piped()).stdout(Stdio::piped());
        command
            .env_remove(PRIORITY_VARIABLE)
            .env_remove("LD_PRELOAD")
            .envs(variables.iter().copied());
        let mut child = sys::end_with_us(&mut command, Signal::SIGKILL).spawn()?;
        let orders = child.stdin.take().expect("its input is a pipe");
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
        self.orders.write_all(line.as_bytes()).map_err(|_| Error::TaskEnded(self.name.clone()))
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

    /// Returns whether it has ended in good time.
    pub fn kill(&mut self) -> bool {
        let _ = self.child.kill();
        let start = Instant::now();
        while let Ok(None) = self.child.try_wait() {
            if start.elapsed() > EXIT_PATIENCE {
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
