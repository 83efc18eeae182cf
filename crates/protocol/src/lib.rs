//! What passes between `gpupriod` and its clients.
//!
//! A client connects to a Unix stream socket and sends one [`Request`] line.
//! After a join, the connection shows only that both sides live: the client's
//! state is a level in a shared [`Page`], so nothing can overflow or be lost.
#![forbid(unsafe_code)]

#[cfg(feature = "status")]
pub mod follow;
mod gates;
mod gpus;
mod history;
mod launch_log;
#[cfg(feature = "status")]
mod loss;
mod message;
pub mod origin;
mod page;
mod pattern;
mod plain;
#[cfg(feature = "status")]
mod responses;
#[cfg(feature = "status")]
pub mod status;
mod terms;
mod threads;
mod words;
mod work;

pub use gates::{Gate, Gates};
pub use gpus::{GpuSet, MAX_GPUS, Uuid};
pub use history::{History, Segment, Tally};
pub use launch_log::{LaunchLog, Run};
pub use message::{BadRequest, MAX_LINE, Request, VERSION, WELCOME};
pub use page::{PAGE_SIZE, PAGE_VERSION, Page};
pub use pattern::{LONGEST_THREAD_NAME, ThreadPattern};
pub use plain::Plain;
pub use terms::TermsBoard;
pub use threads::{
    Claim, IdlePriorities, MAX_THREAD_RULES, SLOTS, Slots, ThreadFacts, ThreadTerms,
};
pub use work::{Activity, OwnGpus, SlotState, WorkBoard};

use std::path::PathBuf;
// `tests/loom.rs` puts loom's in their place.
use std::sync::atomic;
use std::time::Duration;

/// Where the daemon listens, unless [`SOCKET_VARIABLE`] says otherwise.
pub const DEFAULT_SOCKET: &str = "/run/gpuprio/gpuprio.sock";
/// Overrides the daemon's socket.
pub const SOCKET_VARIABLE: &str = "GPUPRIO_SOCKET";
/// Overrides the folder of the GPU's device files.
pub const DEVICE_DIR_VARIABLE: &str = "GPUPRIO_DEVICE_DIR";
/// Overrides the folder in which `selftest` notes the GPUs that have passed.
pub const STATE_DIR_VARIABLE: &str = "GPUPRIO_STATE_DIR";
/// The priority that a program asks for when it joins.
pub const PRIORITY_VARIABLE: &str = "GPUPRIO_PRIORITY";
/// The name of the interposer's thread, which does not count toward the
/// process's GPU priority. A client that misuses it only lowers itself.
pub const WATCHER_NAME: &str = "gpuprio-watch";
/// The `linger` of a policy that sets none.
pub const DEFAULT_LINGER: Duration = Duration::from_micros(200);

/// Where the daemon listens.
pub fn socket_path() -> PathBuf {
    path_from(SOCKET_VARIABLE, DEFAULT_SOCKET)
}

/// The socket for containers, on which nobody is trusted. It is alone in its folder, so a
/// container that has that folder in place of the default one needs no setting.
pub fn container_socket_path() -> PathBuf {
    let socket = socket_path();
    if socket.as_os_str() == DEFAULT_SOCKET {
        return "/run/gpuprio/containers/gpuprio.sock".into();
    }
    let mut path = socket.into_os_string();
    path.push(".containers/gpuprio.sock");
    path.into()
}

/// Where the GPU's device files are.
pub fn device_dir() -> PathBuf {
    path_from(DEVICE_DIR_VARIABLE, "/dev/nvgpu/igpu0")
}

/// Where the device files of NVIDIA's open kernel module are.
pub fn nvidia_device_dir() -> PathBuf {
    path_from(DEVICE_DIR_VARIABLE, "/dev")
}

/// Where `selftest` notes the GPUs that have passed. A daemon with a socket of its own, as in
/// an emulation, has that beside its socket.
pub fn state_dir() -> PathBuf {
    let socket = socket_path();
    let beside_socket = socket.parent().filter(|_| socket.as_os_str() != DEFAULT_SOCKET);
    path_from(STATE_DIR_VARIABLE, beside_socket.unwrap_or("/var/lib/gpuprio".as_ref()))
}

fn path_from(variable: &str, default: impl Into<PathBuf>) -> PathBuf {
    std::env::var_os(variable).filter(|path| !path.is_empty()).map_or(default.into(), PathBuf::from)
}
