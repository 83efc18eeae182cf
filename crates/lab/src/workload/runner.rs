//! Starts tasks and, if need be, a daemon for them.

use super::ProcessPlan;
use super::group::TaskGroup;
use super::process::{TaskProcess, task_command};
use crate::daemon::OwnDaemon;
use crate::{Result, folder, libraries, sys};
use gpuprio_api::Client;
use gpuprio_core::SOCKET_VARIABLE;
use nix::sys::signal::Signal;
use std::path::{Path, PathBuf};
use tempfile::TempDir;

const SOCKET_FILE: &str = "gpuprio.sock";

/// Which GPU priorities tasks get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priorities {
    /// All are best effort.
    Off,
    /// Their own, whatever the rules of a daemon that was there say.
    Own,
    /// What the daemon gives them, or their own where SCHED_FIFO is not allowed.
    ByPolicy,
}

enum Daemon {
    /// One was there before us.
    Found,
    NotStarted,
    Started {
        _process: OwnDaemon,
    },
}

/// Where tasks run: under the daemon that is there, or else under one of our own.
pub struct Runner {
    client: Client,
    daemon: Daemon,
    /// Holds our own daemon's files, unless an emulation does.
    _folder: Option<TempDir>,
    /// The library that tasks get in place of the installed interposer.
    pub interposer: Option<PathBuf>,
}

impl Runner {
    /// `folder` is where a daemon of our own would keep its socket and policy.
    pub fn new(folder: Option<&Path>) -> Result<Self> {
        let client = Client::default();
        let mut runner = Self { client, daemon: Daemon::Found, _folder: None, interposer: None };
        if !runner.client.is_listening() {
            let folder = match folder {
                Some(folder) => folder,
                None => runner._folder.insert(folder::temporary("gpuprio-")?).path(),
            };
            runner.client = Client::new(folder.join(SOCKET_FILE));
            runner.daemon = Daemon::NotStarted;
        }
        Ok(runner)
    }

    /// Whether a daemon was there before, with a policy that is not ours.
    pub fn has_found_daemon(&self) -> bool {
        matches!(self.daemon, Daemon::Found)
    }

    /// The way to the tasks' daemon.
    pub fn client(&self) -> &Client {
        &self.client
    }

    fn has_daemon(&self) -> bool {
        !matches!(self.daemon, Daemon::NotStarted)
    }

    /// Starts a daemon of our own with this policy, unless there is one.
    pub fn ensure_daemon(&mut self, policy: &str) -> Result<()> {
        if !self.has_daemon() {
            self.daemon = Daemon::Started { _process: OwnDaemon::start(&self.client, policy)? };
        }
        Ok(())
    }

    fn set_priority(&self, pid: i32, priority: u8) -> Result<()> {
        // Some backends know only the processes with the interposer.
        if self.client.status()?.processes.iter().any(|process| process.pid == pid) {
            self.client.set(pid, Some(priority))?;
        }
        Ok(())
    }

    fn start(&self, program: &ProcessPlan) -> Result<TaskProcess> {
        let library = || self.interposer.clone().map_or_else(libraries::interposer, Ok);
        let mut command = task_command(&program.name)?;
        command.arg(program.mark()).env(SOCKET_VARIABLE, self.client.socket());
        if program.interposed {
            command.env("LD_PRELOAD", library()?);
        }
        TaskProcess::spawn(&program.name, sys::end_with_us(&mut command, Signal::SIGKILL))
    }

    /// Starts the programs, and waits until they are ready.
    pub fn spawn(&self, programs: &[ProcessPlan], priorities: Priorities) -> Result<TaskGroup> {
        let mut group = TaskGroup { processes: Vec::new(), tasks: Vec::new(), is_real_time: true };
        for program in programs {
            let mut process = self.start(program)?;
            process.send(program)?;
            group.is_real_time &= process.receive::<bool>()?;
            let priority = match priorities {
                Priorities::Off => program.gpu_priority.and(Some(0)),
                Priorities::ByPolicy if group.is_real_time => None,
                Priorities::Own | Priorities::ByPolicy => program.gpu_priority,
            };
            if let Some(priority) = priority
                && self.has_found_daemon()
            {
                self.set_priority(process.pid(), priority)?;
            }
            group.tasks.push(program.tasks().collect());
            group.processes.push(process);
        }
        if self.has_daemon() {
            // The answer comes only when the daemon has applied its rules to all of them.
            self.client.status()?;
        }
        Ok(group)
    }
}
