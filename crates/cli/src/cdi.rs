//! `gpuprio cdi`.

use crate::output;
use anyhow::{Context, Result};
use gpuprio_core::{DEFAULT_SOCKET, container_socket_path};
use gpuprio_lab::libraries;
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// The oldest that has all that we use, since an engine refuses a spec that is newer than it.
const VERSION: &str = "0.5.0";
const KIND: &str = "gpuprio/scheduler";
/// Where the container finds the interposer.
const LIBRARY: &str = "/usr/lib/libgpuprio.so";

#[derive(clap::Args)]
#[command(after_help = keeping_a_preload())]
pub struct Arguments {
    /// The interposer that containers get [default: the installed one]
    #[arg(long, value_name = "FILE")]
    library: Option<PathBuf>,
}

fn keeping_a_preload() -> String {
    format!(
        "`--device {KIND}=all` sets LD_PRELOAD. To keep one that the image needs, use \
         `--device {KIND}=no-preload -e LD_PRELOAD=THEIRS:{LIBRARY}`."
    )
}

/// Read-only, so that a container's root cannot take the socket or the library from others.
fn mount(on_host: &Path, inside: &Path) -> Result<Value> {
    let on_host = std::path::absolute(on_host)?;
    let on_host = on_host.to_str().with_context(|| format!("JSON cannot name {on_host:?}"))?;
    let options = ["bind", "ro", "nosuid", "nodev"];
    Ok(json!({ "hostPath": on_host, "containerPath": inside, "options": options }))
}

/// A restart of the daemon replaces the socket, but not its folder.
fn folder_of(socket: &Path) -> &Path {
    socket.parent().unwrap_or(socket)
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let library = arguments.library.clone().map_or_else(libraries::interposer, Ok)?;
    let mounts = [
        mount(&library, LIBRARY.as_ref())?,
        mount(folder_of(&container_socket_path()), folder_of(DEFAULT_SOCKET.as_ref()))?,
    ];
    let preload = format!("LD_PRELOAD={LIBRARY}");
    output::print_json(&json!({
        "cdiVersion": VERSION,
        "kind": KIND,
        "devices": [
            { "name": "all", "containerEdits": { "mounts": mounts, "env": [preload] } },
            { "name": "no-preload", "containerEdits": { "mounts": mounts } },
        ],
    }))?;
    output::note(keeping_a_preload());
    Ok(ExitCode::SUCCESS)
}
