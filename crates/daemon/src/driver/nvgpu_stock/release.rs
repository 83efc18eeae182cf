//! Undoing the parking of a daemon that has died.

use super::descriptors::{self, NODE};
use crate::driver::nvgpu::ioctl;
use gpuprio_ioctl_sys::TSG_ENABLE;
use gpuprio_linux::Process;
use gpuprio_policy::Pid;
use std::os::fd::OwnedFd;

#[derive(Debug, thiserror::Error)]
#[error("cannot enable a TSG of process {pid}: {cause}")]
pub struct CannotEnable {
    pid: Pid,
    cause: nix::Error,
}

fn tsgs_of(pid: Pid) -> Result<Vec<OwnedFd>, descriptors::Error> {
    let process = Process::open(pid)?;
    descriptors::copy(&process, &descriptors::tsg_numbers(process.main_thread())?)
}

/// Enables every TSG of every process, and returns how many there were. It
/// needs no `sched` node, which a daemon that is stuck may still hold.
pub fn enable_all() -> Result<usize, CannotEnable> {
    if NODE.is_none() {
        return Ok(0);
    }
    let mut count = 0;
    let mut failure = None;
    for pid in gpuprio_linux::all_pids().unwrap_or_default() {
        // What we may not look into, we cannot have disabled.
        for tsg in tsgs_of(pid).unwrap_or_default() {
            let enable = || ioctl::command_tsg(&tsg, TSG_ENABLE);
            match enable().or_else(|_| enable()) {
                Ok(()) => count += 1,
                Err(cause) => failure = Some(CannotEnable { pid, cause }),
            }
        }
    }
    failure.map_or(Ok(count), Err)
}
