//! A process that holds no device, and undoes what a stuck or dead daemon cannot.
//!
//! It sends a byte now and then. The daemon answers only after both its control
//! thread and its engine have run. This file is the daemon's side.

mod process;

pub use process::main;

use gpuprio_linux::{Scheduling, ThreadId};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

pub const NAME: &str = "gpuprio-guard";
const TOP_PRIORITY: u8 = 99;

/// Dropping this lets the guardian finish.
struct Guardian {
    child: Child,
    line: tokio::net::UnixStream,
}

fn spawn() -> io::Result<Guardian> {
    let (ours, theirs) = UnixStream::pair()?;
    ours.set_nonblocking(true)?;
    let mut command = Command::new("/proc/self/exe");
    command.arg0(NAME).process_group(0).stdin(OwnedFd::from(theirs)).stdout(Stdio::null());
    let child = command.spawn()?;
    // Real-time clients must not keep it from starting. It can do without.
    let _ = Scheduling::fifo(TOP_PRIORITY).not_inherited().apply(ThreadId(child.id() as i32));
    Ok(Guardian { child, line: tokio::net::UnixStream::from_std(ours)? })
}

/// Keeps a guardian running, and answers it each time that `prove_life` has ended.
pub async fn keep(prove_life: impl AsyncFn()) {
    loop {
        match spawn() {
            Ok(Guardian { mut child, mut line }) => {
                while let Ok(ping) = line.read_u8().await {
                    prove_life().await;
                    let _ = line.write_u8(ping).await;
                }
                tracing::warn!("the guardian has ended; starting another");
                let _ = child.kill();
                tokio::task::spawn_blocking(move || child.wait());
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            Err(error) => {
                tracing::error!("cannot start the guardian: {error}");
                tokio::time::sleep(Duration::from_secs(5)).await;
            }
        }
    }
}
