//! The GPU's drivers: how each finds the GPU's users, and how it parks them.
//!
//! Each has a folder, and the rest of the daemon knows only [`Driver`]. To add
//! one, implement that trait and list its [`Backend`] in `backend.rs`.

mod backend;
mod gate;
mod nvgpu;
mod nvgpu_stock;
mod target;

pub use backend::{Backend, Choice, PassedOver, choose, last_resort, release_all};
pub use target::{Access, Enforced, Handle, Target};

use gpuprio_linux::Process;
use gpuprio_policy::{Budget, Pid, Time};
use std::collections::BTreeMap;
use std::os::fd::BorrowedFd;

/// An error of one driver's own type.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// The driver's number for something that a process runs on the GPU: on nvgpu, a TSG.
pub type ContextId = u32;

/// What a search for a process's [`Handle`] has found.
#[derive(Default)]
pub struct Search {
    pub handle: Option<Handle>,
    /// It does not cover all of the process's contexts, so look again soon.
    pub is_partial: bool,
}

/// One GPU, as its driver offers it.
pub trait Driver: Send + Sync {
    /// Becomes readable when the GPU may have a new user. `None` if users are
    /// known only by joining.
    fn arrivals(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// The contexts of each process. Those in `ended` have died since the last
    /// call, so whatever has outlived them is nobody's. May block.
    fn find_users(&self, _ended: &[Pid]) -> Result<BTreeMap<Pid, Vec<ContextId>>, Error> {
        Ok(BTreeMap::new())
    }

    /// The name of the coarsest preemption mode among `contexts`. May block.
    fn preemption(&self, _contexts: &[ContextId]) -> Option<&'static str> {
        None
    }

    /// The revision of gpuprio's patch, or zero for none. `None` if that is not known.
    fn patch_revision(&self) -> Option<u32> {
        None
    }

    /// Why this driver is no longer the one to use, as the end of a sentence. May block.
    fn reason_to_leave(&self) -> Option<&'static str> {
        None
    }

    /// Whether a process can be parked only through a handle.
    fn needs_handles(&self) -> bool {
        false
    }

    /// Finds the means to park `process`. While `known` still fits, that is the
    /// answer. May block, for as long as the process likes.
    fn find_handle(
        &self,
        _process: &Process,
        _contexts: &[ContextId],
        _known: Option<&Handle>,
    ) -> Result<Search, Error> {
        Ok(Search::default())
    }

    /// The policy's limit on parking, or a tighter one if the driver needs that.
    fn parking_limit(&self, wanted: Budget) -> Budget {
        wanted
    }

    /// The part that parks. It is apart because the engine owns it, and so needs no lock.
    fn parker(&self) -> Result<Box<dyn Parker>, Error>;
}

/// Runs on the engine's thread, and keeps to its rules.
pub trait Parker: Send {
    /// Parks the targets whose standing says so, and with `parks_strangers` also
    /// every unknown process that it can. Returns whether anything changed. After
    /// an error it is called again, and then starts afresh. `ETIMEDOUT` means that all
    /// is in place, but that a running kernel has not stopped yet.
    fn enforce(
        &mut self,
        now: Time,
        parks_strangers: bool,
        targets: &mut [Target],
    ) -> nix::Result<bool>;

    /// Frees a process that is about to leave, or to be held by other means.
    fn let_go(&mut self, _target: &mut Target) {}

    /// Frees everybody, as the daemon stops. Closing the device may come much later.
    fn stop(&mut self, targets: &mut [Target]) {
        for target in targets {
            self.let_go(target);
        }
    }

    /// When `enforce` must be called even if nothing changes.
    fn next_renewal(&self) -> Option<Time> {
        None
    }

    /// Whether only the daemon's exit can still unpark everybody.
    fn is_stuck(&self, _now: Time) -> bool {
        false
    }
}
