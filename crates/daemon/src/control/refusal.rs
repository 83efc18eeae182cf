//! Why a request is refused. The client reads this after the word `error`.

use crate::activity::BadDescriptors;
use gpuprio_config::document::Problem;
use gpuprio_policy::{BadPriority, Pid};
use gpuprio_protocol::BadRequest;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Request(#[from] BadRequest),
    #[error(transparent)]
    Priority(#[from] BadPriority),
    #[error(transparent)]
    Descriptors(#[from] BadDescriptors),
    #[error("cannot see the process: {0}")]
    Invisible(#[from] gpuprio_linux::Error),
    #[error("procfs does not answer about process {0}")]
    Unreadable(Pid),
    #[error("too many processes have joined")]
    TooManyJoins,
    #[error("the process has changed its user")]
    OtherUser,
    #[error("a GPU has come or gone meanwhile")]
    OtherGpus,
    #[error("too many of `top`, `trace` and `profile` run already")]
    TooManyFollowers,
    /// Clients know this refusal by its first two words.
    #[error("permission denied: only root and the daemon's own user may do that; try sudo")]
    Untrusted,
    #[error("permission denied: nobody may do that through the socket for containers")]
    Guest,
    #[error("there is no process {0} that you may look at")]
    Hidden(Pid),
    #[error("process {0} does not use the GPU; see `gpuprio status`")]
    NoGpuUser(Pid),
    #[error("the old policy stays in force: {0}")]
    Policy(#[from] Problem),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
}
