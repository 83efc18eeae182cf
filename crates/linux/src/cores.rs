//! The cores that a thread may use.

use crate::ThreadId;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// A set of cores, by their numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cores(BTreeSet<usize>);

impl Cores {
    /// Every core that a machine could have, online or not.
    pub fn any() -> Self {
        (0..CpuSet::count()).collect()
    }

    /// The online cores that `thread` may use.
    pub fn of(thread: ThreadId) -> nix::Result<Self> {
        let allowed = sched_getaffinity(nix::unistd::Pid::from_raw(thread.0))?;
        Ok((0..CpuSet::count()).filter(|core| allowed.is_set(*core) == Ok(true)).collect())
    }

    /// Keeps `thread` on these cores. Fails with `EINVAL` if it may use none of them.
    pub fn apply(&self, thread: ThreadId) -> nix::Result<()> {
        let mut set = CpuSet::new();
        for core in self.iter() {
            set.set(core)?;
        }
        sched_setaffinity(nix::unistd::Pid::from_raw(thread.0), &set)
    }

    /// Whether `core` is among them.
    pub fn contains(&self, core: usize) -> bool {
        self.0.contains(&core)
    }

    /// Their numbers, lowest first.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = usize> {
        self.0.iter().copied()
    }
}

impl FromIterator<usize> for Cores {
    fn from_iter<T: IntoIterator<Item = usize>>(cores: T) -> Self {
        Self(cores.into_iter().collect())
    }
}

/// Keeps `thread` on one core.
pub fn pin_to(thread: ThreadId, core: usize) -> nix::Result<()> {
    Cores::from_iter([core]).apply(thread)
}
