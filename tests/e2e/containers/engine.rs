//! What the tests with real engines share. `tests/containers/run` gives them their images,
//! and namespaces in which they may use the default paths.

use crate::lab::*;
use gpuprio_api::status::Process;
use std::path::{Path, PathBuf};
use std::process::Command;

/// It has a shell and the C library, and nothing of gpuprio.
pub const BASE_IMAGE: &str = "gpuprio-test-base:1";

/// Its socket is the default one. No daemon runs yet.
pub fn lab_with_default_paths(driver: &'static str) -> Lab {
    assert!(std::env::var_os("GPUPRIO_TEST_ENGINES").is_some(), "use tests/containers/run");
    let mut lab = Lab::bare(driver, &[]);
    lab.move_socket(gpuprio_core::DEFAULT_SOCKET.as_ref());
    lab
}

/// What stands in for NVIDIA's runtime, which gives a container the GPU and libcuda.
pub struct EmulatedGpu {
    pub folders: [PathBuf; 2],
    pub variables: [(&'static str, PathBuf); 2],
}

impl EmulatedGpu {
    pub fn of(lab: &Lab) -> Self {
        let devices = lab.variable("GPUPRIO_DEVICE_DIR");
        let emulation = devices.parent().map(Path::to_owned).unwrap();
        Self {
            folders: [emulation, lab.room.path("")],
            variables: [
                ("GPUPRIO_DEVICE_DIR", devices.into()),
                ("LD_LIBRARY_PATH", lab.libraries()),
            ],
        }
    }
}

pub fn puppet(lab: &Lab) -> PathBuf {
    compile(lab, "puppet", "puppet", &["-lcuda"])
}

/// Starts a puppet through an engine's command, and finds it among the daemon's clients.
pub fn enrol(lab: &Lab, command: &mut Command, is_it: impl Fn(&Process) -> bool) -> Program {
    let mut client = Program::spawn(command);
    assert_eq!(client.line(), "0");
    let find = || lab.try_status()?.processes.into_iter().find(&is_it);
    client.pid = eventually("the daemon names its container", find).pid;
    client
}
