//! nvgpu as NVIDIA ships it: each TSG is disabled and preempted through a copy
//! of its descriptor.

mod descriptors;
mod parker;
mod release;
mod watchdog;

use super::nvgpu::{SchedNode, TsgOwners};
use super::{Backend, ContextId, Driver, Error, Handle, Parker, Search};
use gpuprio_config::BackendChoice;
use gpuprio_ioctl_sys::TSG_NODE;
use gpuprio_linux::Process;
use gpuprio_policy::{Budget, Pid};
use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::PathBuf;
use std::sync::Arc;

pub const BACKEND: Backend = Backend {
    name: "nvgpu-stock",
    promise: "preempts lower priorities, but one may run for up to 10 ms at times",
    uses_patch: false,
    preempts: true,
    needs_interposer: false,
    has_bound: false,
    choice: BackendChoice::NvgpuStock,
    start,
    release: Some(|| Ok(release::enable_all()?)),
};

#[derive(Debug, thiserror::Error)]
enum Unavailable {
    #[error("cannot use {0:?}: {1}")]
    NoTsgNode(PathBuf, io::Error),
    #[error("pidfd_getfd fails with {0}")]
    NoCopies(nix::Error),
}

struct Stock {
    node: SchedNode,
    owners: TsgOwners,
}

fn start() -> Result<Arc<dyn Driver>, Error> {
    let node = SchedNode::open()?;
    let tsg_node = gpuprio_protocol::device_dir().join(TSG_NODE);
    if let Err(cause) = tsg_node.metadata() {
        return Err(Unavailable::NoTsgNode(tsg_node, cause).into());
    }
    let own = Process::current()?;
    own.main_thread().copy_descriptor(own.as_fd().as_raw_fd()).map_err(Unavailable::NoCopies)?;
    Ok(Arc::new(Stock { node, owners: TsgOwners::default() }))
}

impl Driver for Stock {
    fn arrivals(&self) -> Option<BorrowedFd<'_>> {
        Some(self.node.as_fd())
    }

    fn find_users(&self, ended: &[Pid]) -> Result<BTreeMap<Pid, Vec<ContextId>>, Error> {
        Ok(self.owners.list(&self.node, ended)?)
    }

    fn preemption(&self, tsgs: &[ContextId]) -> Option<&'static str> {
        self.node.preemption(tsgs)
    }

    fn needs_handles(&self) -> bool {
        true
    }

    fn find_handle(
        &self,
        process: &Process,
        tsgs: &[ContextId],
        known: Option<&Handle>,
    ) -> Result<Search, Error> {
        Ok(descriptors::search(process, tsgs, known)?)
    }

    fn parking_limit(&self, wanted: Budget) -> Budget {
        watchdog::parking_limit(wanted)
    }

    fn parker(&self) -> Box<dyn Parker> {
        Box::<parker::Switches>::default()
    }
}
