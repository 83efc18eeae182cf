//! The backend's own calls, for `selftest` to make without a daemon.

use super::channels::{ChannelList, Channels};
use super::fitness::{self, Unfit};
use super::proof::{self, Proof};
use super::{Nvidia, cards, is_candidate, rm};
use crate::driver::{ContextId, Driver, Error};
use gpuprio_core::Pid;
use gpuprio_linux::Process;
use std::io;
use std::sync::Arc;

/// Each look reaches further than the one before.
const LOOKS: usize = 8;

/// The GPUs of NVIDIA's open kernel module. They are known by their indices.
pub struct NvidiaTrial(Nvidia);

/// The channels that run the kernels of one process on one GPU.
pub struct TrialChannels(Arc<Channels>);

impl NvidiaTrial {
    /// `None` on a machine whose GPU has another driver.
    pub fn open() -> Option<Result<Self, Error>> {
        is_candidate().then(|| {
            fitness::require_open_module()?;
            Nvidia::open(false).map(Self)
        })
    }

    /// Whether this error of [`Self::open`] says that the backend is not for this machine.
    pub fn is_ruled_out_by(error: &Error) -> bool {
        error.is::<Unfit>() || matches!(error.downcast_ref(), Some(cards::Error::OldDriver(_)))
    }

    /// The driver's version.
    pub fn version(&self) -> &str {
        &self.0.module.version
    }

    /// The UUID of each GPU.
    pub fn gpus(&self) -> Vec<String> {
        self.0.gpus.iter().map(|gpu| gpu.uuid.to_string()).collect()
    }

    /// Why nobody can be parked on the GPU, if so.
    pub fn problem(&self, gpu: usize) -> Option<String> {
        self.0.gpus[gpu].problem.as_ref().map(ToString::to_string)
    }

    /// Finds them as the daemon would.
    pub fn channels(&self, gpu: usize, pid: i32) -> Result<TrialChannels, Error> {
        let users = self.0.find_users(&[])?;
        let contexts = users.get(&Pid(pid)).filter(|it| it.contains(&(gpu as ContextId)));
        let contexts =
            contexts.ok_or("the driver does not list the process among the GPU's users")?;
        let process = Process::open(Pid(pid))?;
        let mut search = self.0.find_handle(&process, contexts, None)?;
        for _ in 1..LOOKS {
            if search.shortfall.is_some() {
                search = self.0.find_handle(&process, contexts, search.handle.as_ref())?;
            }
        }
        let found = search.handle.and_then(|handle| self.0.part_on(&handle, gpu)?.downcast().ok());
        found.map(TrialChannels).ok_or_else(|| search.shortfall.unwrap_or_default().into())
    }

    /// Lets `auto` take this backend for the GPU, with this driver.
    pub fn note_pass(&self, gpu: usize, needs_restart: bool) -> io::Result<()> {
        proof::write(self.0.gpus[gpu].uuid, &Proof { driver: self.version().into(), needs_restart })
    }

    /// Takes that back.
    pub fn note_failure(&self, gpu: usize) -> io::Result<()> {
        proof::remove(self.0.gpus[gpu].uuid)
    }

    /// The same for every GPU. It makes no call of the driver, which may hang.
    pub fn withdraw_proofs() -> io::Result<()> {
        proof::remove_all()
    }
}

impl TrialChannels {
    fn each(&self, call: fn(&ChannelList) -> rm::Result<()>) -> Result<(), Error> {
        Ok(self.0.lists.iter().try_for_each(call)?)
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.0.lists.iter().map(|list| list.channels.len()).sum()
    }

    /// Disables them all. That is on no record, so their process must not outlive the caller.
    pub fn disable(&self) -> Result<(), Error> {
        self.each(ChannelList::disable)
    }

    /// Enables them all.
    pub fn enable(&self) -> Result<(), Error> {
        self.each(ChannelList::enable)
    }

    /// Restarts their runlist.
    pub fn restart_runlist(&self) -> Result<(), Error> {
        self.each(ChannelList::restart_runlist)
    }
}
