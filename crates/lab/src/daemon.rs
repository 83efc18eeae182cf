//! A daemon of our own.

use crate::{Error, Result, sys};
use gpuprio_api::{Client, TIMEOUT};
use gpuprio_core::{SOCKET_VARIABLE, STATE_DIR_VARIABLE, state_dir};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

/// The daemon's exit code for a fault in what it was given.
const BAD_INPUT: i32 = 2;

/// Waits until `daemon`, which has just been started, answers `client`.
pub fn await_start(client: &Client, daemon: &mut Child) -> Result<()> {
    let start = Instant::now();
    while client.status().is_err() {
        match daemon.try_wait()? {
            Some(end) if end.code() == Some(BAD_INPUT) => return Err(Error::DaemonRejectedInput),
            None if start.elapsed() < TIMEOUT => std::thread::sleep(Duration::from_millis(2)),
            _ => return Err(Error::DaemonFailed),
        }
    }
    Ok(())
}

/// A daemon with a policy of ours. Dropping this stops it.
pub struct OwnDaemon(Child);

impl OwnDaemon {
    /// Its policy is put beside the client's socket.
    pub fn start(client: &Client, text: &str) -> Result<Self> {
        let policy = client.socket().with_file_name("own-policy.toml");
        let mut file = File::options().write(true).create_new(true).mode(0o644).open(&policy)?;
        file.write_all(text.as_bytes())?;
        let mut command = Command::new(std::env::current_exe()?);
        command.arg0("gpupriod").arg("--config").arg(policy).stdin(Stdio::null());
        command.env(SOCKET_VARIABLE, client.socket()).env("GPUPRIO_LOG", "error");
        command.env(STATE_DIR_VARIABLE, state_dir());
        let mut daemon = Self(sys::end_with_us(&mut command, Signal::SIGTERM).spawn()?);
        await_start(client, &mut daemon.0)?;
        Ok(daemon)
    }
}

impl Drop for OwnDaemon {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            let _ = kill(Pid::from_raw(self.0.id() as i32), Signal::SIGTERM);
            let _ = self.0.wait();
        }
    }
}
