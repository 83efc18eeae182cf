//! Pid namespaces. The driver names a process as its caller's namespace does, or not at all.

use std::fs;
use std::path::PathBuf;

/// A namespace below the emulator's, and a process's pid there.
#[derive(Clone)]
pub struct InnerPid {
    namespace: PathBuf,
    pid: i32,
}

impl InnerPid {
    /// `None` if the process is in the emulator's own namespace.
    pub fn of(pid: i32) -> Option<Self> {
        let status = fs::read(format!("/proc/{pid}/status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        let pids = status.lines().find_map(|line| line.strip_prefix("NStgid:"))?;
        let inner = pids.split_whitespace().skip(1).last()?.parse().ok()?;
        Some(Self { namespace: fs::read_link(format!("/proc/{pid}/ns/pid")).ok()?, pid: inner })
    }

    /// The pid under which this process knows the other.
    pub fn pid_of(&self, other: &Self) -> Option<i32> {
        (self.namespace == other.namespace).then_some(other.pid)
    }
}
