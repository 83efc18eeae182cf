//! Copies of one process's descriptors of TSGs and channels, and what is done through them.

use crate::driver::nvgpu::ioctl;
use crate::workers::giving_way;
use gpuprio_ioctl_sys::{CHANNEL_ENABLE, CHANNEL_NODE, TSG_ENABLE, TSG_NODE};
use gpuprio_linux::Thread;
use nix::errno::Errno;
use std::os::fd::{OwnedFd, RawFd};
use std::path::{Path, PathBuf};

/// How the GPU's device name ends, on Xavier and on Orin with R35 and R36. Other engines
/// have channels with names of the same form.
const GPU_NAMES: [&str; 3] = [".gv11b", ".ga10b", ".gpu"];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot find its TSGs' descriptors: {0}")]
    Find(#[from] gpuprio_linux::Error),
    #[error("cannot copy its TSGs' descriptors: {0}")]
    Copy(#[from] Errno),
    #[error("its main thread has ended, so this kernel cannot copy its new TSGs' descriptors")]
    MainThreadEnded,
}

/// Tells what a descriptor is by where it leads. The same ioctl numbers mean something
/// else to a terminal.
pub struct Names {
    /// The folder of the device files, as procfs shows it.
    folder: PathBuf,
}

impl Names {
    pub fn current() -> Self {
        let folder = gpuprio_core::device_dir();
        Self { folder: folder.canonicalize().unwrap_or(folder) }
    }

    fn is_node(&self, target: &Path, name: &str) -> bool {
        target.strip_prefix(&self.folder) == Ok(Path::new(name))
    }

    fn is_tsg(&self, target: &Path) -> bool {
        let name = target.to_string_lossy();
        self.is_node(target, TSG_NODE)
            || name == "/dev/nvhost-tsg-gpu"
            || name.strip_prefix("anon_inode:nvgpu-").is_some_and(|rest| rest.contains("-tsg"))
    }

    fn is_channel(&self, target: &Path) -> bool {
        let name = target.to_string_lossy();
        let device =
            name.strip_prefix("anon_inode:nvhost-").and_then(|rest| rest.rsplit_once("-fd"));
        self.is_node(target, CHANNEL_NODE)
            || name == "/dev/nvhost-gpu"
            || device.is_some_and(|(device, _)| GPU_NAMES.iter().any(|end| device.ends_with(end)))
    }
}

/// The numbers under which a process has them.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Numbers {
    pub tsgs: Vec<RawFd>,
    pub channels: Vec<RawFd>,
}

impl Numbers {
    pub fn among(thread: Thread<'_>, names: &Names, all: &[RawFd]) -> Result<Self, Error> {
        let mut found = Self::default();
        for number in giving_way(all) {
            match thread.descriptor_target(*number)? {
                Some(target) if names.is_tsg(&target) => found.tsgs.push(*number),
                Some(target) if names.is_channel(&target) => found.channels.push(*number),
                _ => {}
            }
        }
        Ok(found)
    }
}

pub struct Copies {
    pub tsgs: Vec<OwnedFd>,
    pub channels: Vec<OwnedFd>,
}

fn copy(
    thread: Thread<'_>,
    numbers: &[RawFd],
    is_wanted: impl Fn(&Path) -> bool,
) -> Result<Vec<OwnedFd>, Error> {
    let mut copies = Vec::new();
    for number in numbers {
        let copy = match thread.copy_descriptor(*number) {
            Err(Errno::EBADF) => continue,
            Err(Errno::EINVAL) => return Err(Error::MainThreadEnded),
            other => other?,
        };
        // The process may have put another file under that number meanwhile.
        if gpuprio_linux::descriptors::target(&copy).is_ok_and(|target| is_wanted(&target)) {
            copies.push(copy);
        }
    }
    Ok(copies)
}

/// Calls every one of `files`, whichever fail.
fn command_all<'a>(files: impl Iterator<Item = &'a OwnedFd>, request: u32) -> nix::Result<()> {
    let mut result = Ok(());
    for file in files {
        result = result.and(ioctl::command(file, request));
    }
    result
}

impl Copies {
    pub fn make(thread: Thread<'_>, names: &Names, numbers: &Numbers) -> Result<Self, Error> {
        Ok(Self {
            tsgs: copy(thread, &numbers.tsgs, |target| names.is_tsg(target))?,
            channels: copy(thread, &numbers.channels, |target| names.is_channel(target))?,
        })
    }

    pub fn command_tsgs(&self, request: u32) -> nix::Result<()> {
        command_all(self.tsgs.iter(), request)
    }

    pub fn has_dead_channel(&self) -> bool {
        self.channels.iter().any(ioctl::is_channel_dead)
    }

    /// A TSG that a fault has killed would fault again, with an engine reset. Nothing says
    /// which TSG a channel is in, so beside a dead one the others are enabled one by one.
    pub fn enable(&self) -> nix::Result<()> {
        if !self.has_dead_channel() {
            return self.command_tsgs(TSG_ENABLE);
        }
        let living = self.channels.iter().filter(|channel| !ioctl::is_channel_dead(channel));
        command_all(living, CHANNEL_ENABLE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_gpus_channels_are_taken_for_channels() {
        let names = Names { folder: "/dev/nvgpu/igpu0".into() };
        for (target, is_channel) in [
            ("anon_inode:nvhost-17000000.gpu-fd12", true),
            ("anon_inode:nvhost-17000000.gv11b-fd7", true),
            ("/dev/nvgpu/igpu0/channel", true),
            ("anon_inode:nvhost-15340000.vic-fd12", false),
            ("anon_inode:nvgpu-17000000.gpu-tsg3", false),
            ("/dev/pts/0", false),
        ] {
            assert_eq!(names.is_channel(Path::new(target)), is_channel, "{target}");
        }
    }
}
