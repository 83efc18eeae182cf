//! `gpuprio run`.

use crate::output;
use anyhow::{Context, Result};
use gpuprio_core::{PRIORITY_VARIABLE, Priority, socket_path};
use gpuprio_lab::libraries;
use gpuprio_linux::{UserId, real_time_limit};
use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

#[derive(clap::Args)]
pub struct Arguments {
    /// Ask for this GPU priority, from 0 (best effort) to 99
    #[arg(long, short, value_name = "N", allow_negative_numbers = true)]
    priority: Option<Priority>,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

/// The interposer prints nothing, so what can be foreseen is said here.
fn warn(priority: Priority) {
    let socket = socket_path();
    let user = UserId::current();
    let limit = real_time_limit();
    let is_trusted =
        user.is_root() || socket.metadata().is_ok_and(|file| UserId(file.uid()) == user);
    if !socket.exists() {
        output::note(format!(
            "warning: no daemon at {socket:?}; the priority counts once one starts"
        ));
    } else if !is_trusted && priority > limit {
        output::note(format!(
            "warning: priority {priority} is above your RLIMIT_RTPRIO of {limit}, \
             so the program gets it only if its rule allows that much"
        ));
    }
}

pub fn main(arguments: Arguments) -> Result<ExitCode> {
    let (program, rest) = arguments.command.split_first().context("no command")?;
    let mut command = Command::new(program);
    command.args(rest);
    // AddressSanitizer wants to be the first library. One that is preloaded stays so.
    command.env("LD_PRELOAD", libraries::appended("LD_PRELOAD", libraries::interposer()?));
    // One that is linked comes after us, which does no harm: we replace no allocator.
    // The user's options come later, and so they win.
    command.env("ASAN_OPTIONS", libraries::prepended("ASAN_OPTIONS", "verify_asan_link_order=0"));
    if let Some(priority) = arguments.priority {
        warn(priority);
        command.env(PRIORITY_VARIABLE, priority.to_string());
    }
    Err(command.exec()).with_context(|| format!("cannot run {program:?}"))
}
