//! Why programs cannot be observed.

pub type Result<T> = std::result::Result<T, RecordError>;

/// A failure, with its cause.
#[derive(Debug, thiserror::Error)]
pub enum RecordError {
    /// A request to the daemon failed.
    #[error(transparent)]
    Client(#[from] gpuprio_api::Error),
    /// Threads cannot be sampled on this kernel.
    #[error("cannot read the CPU time of threads: the kernel lacks CONFIG_SCHED_INFO")]
    NoThreadCpuTimes,
    /// A system call failed.
    #[error(transparent)]
    System(#[from] nix::Error),
}
