//! A lab on NVIDIA's open kernel module.

use super::{Lab, Program};
use gpuprio_core::Uuid;
use gpuprio_emulator::OpenModule;
use gpuprio_emulator::record::Entry;
use std::path::PathBuf;

pub const NVIDIA: &str = "[daemon]\nbackend = 'nvidia'\n";

/// The UUID of the emulated GPU with this index.
pub fn gpu_uuid(gpu: usize) -> String {
    let mut bytes = *b"gpuprio-emulated";
    bytes[0] += gpu as u8;
    Uuid(bytes).to_string()
}

impl Lab {
    /// Where the self-test notes that it has passed on a GPU.
    pub fn proof_of(&self, gpu: usize) -> PathBuf {
        self.variable("GPUPRIO_SOCKET").with_file_name(format!("selftest-{}.json", gpu_uuid(gpu)))
    }

    /// Notes what the self-test would, so that `auto` takes the backend.
    pub(super) fn note_proofs(&self) {
        let proof =
            serde_json::json!({"driver": OpenModule::default().version, "needs_restart": false});
        for gpu in 0..OpenModule::MOST_GPUS {
            std::fs::write(self.proof_of(gpu), proof.to_string()).unwrap();
        }
    }

    /// One on which no self-test has run, and whose clients need not get parkable channels.
    pub fn unproven(options: &[&str]) -> Self {
        let mut lab = Self::bare("open", options);
        lab.finds_channels = false;
        for gpu in 0..OpenModule::MOST_GPUS {
            std::fs::remove_file(lab.proof_of(gpu)).unwrap();
        }
        lab
    }

    /// A puppet that sees only the GPUs of this list.
    pub fn puppet_on(&self, gpus: &str, priority: Option<u8>) -> Program {
        let mut command = self.puppet_command(priority);
        self.enrol(command.env("CUDA_VISIBLE_DEVICES", gpus), priority.is_some())
    }

    /// How many of the client's channels the last call has left disabled.
    pub fn disabled_channels(&self, client: &Program) -> usize {
        let count = |entry: &Entry| match *entry {
            Entry::Disabled { pid, count, .. } if pid == client.pid => Some(count),
            _ => None,
        };
        self.record().iter().rev().find_map(count).unwrap_or(0)
    }
}
