//! Why programs cannot be observed.

pub type Result<T> = std::result::Result<T, RecordError>;

/// A failure, with its cause.
#[derive(Debug, thiserror::Error)]
pub enum RecordError {
    /// A request to the daemon failed.
    #[error(transparent)]
    Client(#[from] gpuprio_api::Error),
    /// `perf_event_open` has failed.
    #[error(
        "cannot read Linux's record of scheduling ({0}); run this as root, on a kernel with \
         CONFIG_PERF_EVENTS"
    )]
    NoSchedLog(std::io::Error),
    /// A system call failed.
    #[error(transparent)]
    System(#[from] nix::Error),
}
