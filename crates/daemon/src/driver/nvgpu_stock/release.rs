//! Undoing the parking of a daemon that has died.

use super::descriptors::{self, NODE};
use crate::driver::nvgpu::ioctl;
use crate::workers;
use gpuprio_ioctl_sys::TSG_ENABLE;
use gpuprio_linux::Process;
use gpuprio_policy::Pid;
use std::os::fd::OwnedFd;
use std::sync::mpsc;
use std::time::{Duration, Instant};

/// After this long with one process, the next is begun beside it.
const PATIENCE_WITH_ONE: Duration = Duration::from_millis(5);
/// How long the slow ones are waited for in the end.
const PATIENCE_WITH_ALL: Duration = Duration::from_millis(500);

#[derive(Debug, thiserror::Error)]
#[error("cannot enable a TSG of process {pid}: {cause}")]
pub struct CannotEnable {
    pid: Pid,
    cause: nix::Error,
}

fn tsgs_of(pid: Pid) -> Result<Vec<OwnedFd>, descriptors::Error> {
    let process = Process::open(pid)?;
    let thread = process.living_thread()?;
    descriptors::copy(thread, &descriptors::tsg_numbers(thread)?)
}

fn enable_one(pid: Pid) -> Result<usize, CannotEnable> {
    // What we may not look into, we cannot have disabled.
    let tsgs = tsgs_of(pid).unwrap_or_default();
    let mut result = Ok(());
    for tsg in &tsgs {
        let enable = || ioctl::command_tsg(tsg, TSG_ENABLE);
        result = result.and(enable().or_else(|_| enable()));
    }
    result.map(|()| tsgs.len()).map_err(|cause| CannotEnable { pid, cause })
}

/// Enables every TSG of every process, and returns how many there were. It
/// needs no `sched` node, which a daemon that is stuck may still hold. A process
/// can keep a look at it waiting, so each gets a thread.
pub fn enable_all() -> Result<usize, CannotEnable> {
    if NODE.is_none() {
        return Ok(0);
    }
    let mut results = Vec::new();
    let mut slow = Vec::new();
    for pid in gpuprio_linux::all_pids().unwrap_or_default() {
        let (done, result) = mpsc::channel();
        let job = move || _ = done.send(enable_one(pid));
        if gpuprio_linux::spawn_near_top("gpuprio-release", workers::BELOW_TOP, job).is_err() {
            results.push(enable_one(pid));
        } else if let Ok(result) = result.recv_timeout(PATIENCE_WITH_ONE) {
            results.push(result);
        } else {
            slow.push(result);
        }
    }
    let end = Instant::now() + PATIENCE_WITH_ALL;
    for result in slow {
        results.extend(result.recv_timeout(end.saturating_duration_since(Instant::now())));
    }
    results.into_iter().sum()
}
