//! The pids that the driver lists although their processes have ended. It does so for as long
//! as anybody has the process's file, as a forked child does. The pid is free meanwhile.

use super::files::names_control_node;
use gpuprio_core::Pid;
use gpuprio_linux::Process;
use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard};

/// A process with more is not searched here, since all users wait for the answer.
const MOST_DESCRIPTORS: usize = 1024;

#[derive(Default)]
pub struct DeadPids(Mutex<BTreeSet<Pid>>);

/// Whether the process that has this pid now may have a client of its own.
fn may_have_client(pid: Pid) -> gpuprio_linux::Result<bool> {
    let process = Process::open(pid)?;
    let thread = process.main_thread();
    let descriptors = thread.descriptors()?;
    // A main thread that has ended shows none.
    if descriptors.is_empty() || descriptors.len() > MOST_DESCRIPTORS {
        return Ok(true);
    }
    for number in descriptors {
        if names_control_node(thread, number)? {
            return Ok(true);
        }
    }
    Ok(false)
}

impl DeadPids {
    fn pids(&self) -> MutexGuard<'_, BTreeSet<Pid>> {
        self.0.lock().expect("a panic aborts")
    }

    pub fn add(&self, ended: &[Pid]) {
        self.pids().extend(ended);
    }

    /// Forgets those that are no longer listed, and returns those that are nobody's.
    pub fn among(&self, is_listed: impl Fn(&Pid) -> bool) -> BTreeSet<Pid> {
        self.pids().retain(is_listed);
        let mut dead = self.pids().clone();
        dead.retain(|pid| match may_have_client(*pid) {
            Ok(may_have) => !may_have,
            Err(error) => error.is_gone(),
        });
        dead
    }
}
