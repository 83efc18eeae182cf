//! Processes, threads, scheduling classes and clocks. This is the one place in
//! which the daemon and the command line read procfs.
//!
//! **A read of another process's procfs can wait for that process**, for example
//! for a FUSE server that backs its memory. Methods that read it say "May block".
//! The others only ask the kernel's scheduler, or a pidfd or what stands in for one.

mod ancestors;
mod cgroup;
mod cgroup_namespace;
pub mod clock;
mod containers;
mod cores;
pub mod descriptors;
mod error;
mod ids;
mod life;
pub mod machine;
mod maps;
mod origin;
mod pidfd;
mod process;
mod program;
pub mod sched_log;
mod scheduling;
mod script;
mod stat;
mod sys;
mod thread;

pub use ancestors::Ancestor;
pub use containers::{ContainerFinder, POD_LOGS};
pub use cores::{Cores, pin_to};
pub use error::{Error, Result};
pub use gpuprio_core::Pid;
pub use ids::{ThreadId, UserId};
pub use process::{Process, all_pids};
pub use program::{Image, Program};
pub use scheduling::{Class, Scheduling, real_time_limit, run_near_top, spawn_near_top};
pub use stat::{Stat, StatFile, ThreadState};
pub use thread::{Owner, Thread};
