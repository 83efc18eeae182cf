//! System calls that nix does not wrap safely.
#![allow(unsafe_code)]

use nix::sys::signal::{SigHandler, SigSet, Signal, raise, signal};
use std::os::unix::process::CommandExt;
use std::process::Command;

pub fn be_nicer(steps: i32) {
    // SAFETY: the call takes no pointer.
    unsafe { libc::nice(steps) };
}

/// The child gets `signal` when the calling thread ends, however that happens.
pub fn end_with_us(command: &mut Command, signal: Signal) -> &mut Command {
    // SAFETY: `prctl` is async-signal-safe.
    unsafe { command.pre_exec(move || Ok(nix::sys::prctl::set_pdeathsig(signal)?)) }
}

/// Ends this process by `cause`, without a core dump of its own.
pub fn die_of(cause: Signal) {
    let _ = nix::sys::prctl::set_dumpable(false);
    // SAFETY: the default action runs none of our code.
    let _ = unsafe { signal(cause, SigHandler::SigDfl) };
    let _ = SigSet::from(cause).thread_unblock();
    let _ = raise(cause);
}
