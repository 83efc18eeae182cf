//! Numbers that must not be mixed up.

use gpuprio_core::Pid;
use serde::{Deserialize, Serialize};
use std::fmt;

/// A thread, as the kernel numbers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ThreadId(pub i32);

impl ThreadId {
    /// Stands for whichever thread makes the call.
    pub const CALLER: Self = Self(0);

    /// The calling thread's own number.
    pub fn current() -> Self {
        Self(nix::unistd::gettid().as_raw())
    }

    /// The thread with which `process` began.
    pub fn main_of(process: Pid) -> Self {
        Self(process.0)
    }
}

impl fmt::Display for ThreadId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A Unix user.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct UserId(pub u32);

impl UserId {
    /// The superuser.
    pub const ROOT: Self = Self(0);

    /// The effective user of this process.
    pub fn current() -> Self {
        Self(nix::unistd::geteuid().as_raw())
    }

    /// Whether this is the superuser.
    pub fn is_root(self) -> bool {
        self == Self::ROOT
    }
}

impl fmt::Display for UserId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
