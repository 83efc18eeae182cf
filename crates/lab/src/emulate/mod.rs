//! A command on an emulated GPU. The process that the user started only waits.
//! Its child, the supervisor, is the GPU and the parent of the rest. Whichever of
//! the two dies first, the other cleans up.

mod descendants;
mod root;
mod supervisor;

pub use root::Root;
pub use supervisor::{Daemon, Emulation, supervise};

use crate::{Error, Result};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use std::ffi::OsString;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus};

const FORWARDED: [Signal; 6] = [
    Signal::SIGINT,
    Signal::SIGTERM,
    Signal::SIGHUP,
    Signal::SIGQUIT,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
];

/// The terminal signals the command by itself.
fn is_for_command(signal: &libc::signalfd_siginfo) -> bool {
    signal.ssi_signo != libc::SIGCHLD as u32 && signal.ssi_code != libc::SI_KERNEL
}

/// Runs an emulation in `root`, with the arguments of `gpuprio emulate`. Returns
/// how its supervisor ended.
pub fn run(root: Root, arguments: impl IntoIterator<Item = OsString>) -> Result<ExitStatus> {
    descendants::adopt_orphans()?;
    let mut lifeline = root.lifeline()?;
    let mut command = Command::new(std::env::current_exe()?);
    // A group of its own keeps it clear of what is sent to the terminal's job.
    command.arg("emulate").arg("--supervise").arg(root.path()).args(arguments).process_group(0);
    let mut supervisor = command.spawn().map_err(Error::SpawnEmulator)?;

    let signals = SigSet::from_iter(FORWARDED) | Signal::SIGCHLD;
    signals.thread_block()?;
    let signals = SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC)?;
    let status = loop {
        if let Some(status) = supervisor.try_wait()? {
            break status;
        }
        if let Ok(Some(signal)) = signals.read_signal()
            && is_for_command(&signal)
        {
            let _ = lifeline.write_all(&[signal.ssi_signo as u8]);
        }
    };
    descendants::kill_all();
    drop(root);
    Ok(status)
}
