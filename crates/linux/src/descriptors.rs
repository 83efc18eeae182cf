//! This process's own descriptors.

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::{fs, io};

/// How many descriptors [`reserve`] makes room for.
const RESERVED: u64 = 16384;

/// What a descriptor leads to: a path, or a name such as `anon_inode:[eventfd]`.
pub fn target(file: impl AsFd) -> io::Result<PathBuf> {
    fs::read_link(format!("/proc/self/fd/{}", file.as_fd().as_raw_fd()))
}

/// Tries whether the kernel lets this process copy descriptors through a pidfd.
pub fn try_copy() -> nix::Result<()> {
    let own = crate::pidfd::open(crate::Pid(std::process::id() as i32))?;
    crate::pidfd::copy_descriptor(own.as_fd(), own.as_raw_fd()).map(drop)
}

/// Allows this process as many descriptors as it may have.
pub fn raise_limit() -> nix::Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard)
}

/// Grows the table of descriptors for good. Once there are threads, growing it
/// waits for every core, which real-time programs can put off for a second.
pub fn reserve() {
    let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(1, |(soft, _)| soft.min(RESERVED));
    if let Ok(highest) = fcntl(io::stderr(), FcntlArg::F_DUPFD_CLOEXEC(limit as i32 - 1)) {
        let _ = nix::unistd::close(highest);
    }
}
