//! Starts tasks and, if need be, a daemon for them.

use super::Task;
use super::group::TaskGroup;
use super::process::TaskProcess;
use crate::daemon::OwnDaemon;
use crate::{Result, folder};
use gpuprio_client::Client;
use std::path::Path;
use tempfile::TempDir;

const SOCKET_FILE: &str = "gpuprio.sock";

/// Which GPU priorities tasks get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priorities {
    /// All are best effort.
    Off,
    /// Their own, whatever the daemon's rules say.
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
}

impl Runner {
    /// `folder` is where a daemon of our own would keep its socket and policy.
    pub fn new(folder: Option<&Path>) -> Result<Self> {
        let client = Client::default();
        if client.is_listening() {
            return Ok(Self { client, daemon: Daemon::Found, _folder: None });
        }
        if let Some(folder) = folder {
            let client = Client::new(folder.join(SOCKET_FILE));
            return Ok(Self { client, daemon: Daemon::NotStarted, _folder: None });
        }
        let folder = folder::temporary("gpuprio-")?;
        let client = Client::new(folder.path().join(SOCKET_FILE));
        Ok(Self { client, daemon: Daemon::NotStarted, _folder: Some(folder) })
    }

    /// The way to the tasks' daemon.
    pub fn client(&self) -> &Client {
        &self.client
    }

    fn has_daemon(&self) -> bool {
        !matches!(self.daemon, Daemon::NotStarted)
    }

    /// Starts a daemon of our own, unless there is one.
    pub fn ensure_daemon(&mut self) -> Result<()> {
        if !self.has_daemon() {
            self.daemon = Daemon::Started { _process: OwnDaemon::start(&self.client)? };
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

    /// Starts the tasks, and waits until they are ready.
    pub fn spawn(&self, tasks: &[Task], priorities: Priorities) -> Result<TaskGroup> {
        let mut group = TaskGroup { processes: Vec::new(), is_real_time: true };
        for task in tasks {
            let mut process =
                TaskProcess::spawn(&task.name, &[], task.interposed, self.client.socket())?;
            process.send(task)?;
            let is_real_time: bool = process.receive()?;
            if task.priority > 0 && !is_real_time {
                group.is_real_time = false;
            }
            if self.has_daemon() && task.uses_gpu() {
                match priorities {
                    Priorities::Off => self.set_priority(process.pid(), 0)?,
                    Priorities::ByPolicy if group.is_real_time => {}
                    Priorities::Own | Priorities::ByPolicy => {
                        self.set_priority(process.pid(), task.priority)?;
                    }
                }
            }
            group.processes.push(process);
        }
        Ok(group)
    }
}
