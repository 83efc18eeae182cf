//! Why a request is refused.

use crate::activity::BadDescriptors;
use gpuprio_api::{BadRequest, RefusalCode};
use gpuprio_config::document::Problem;
use gpuprio_core::{BadPriority, Pid};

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

impl Refusal {
    /// What the client is told.
    pub fn answer(&self) -> gpuprio_api::Refusal {
        let code = match self {
            Self::Request(_) | Self::Priority(_) | Self::Descriptors(_) => RefusalCode::BadRequest,
            Self::Untrusted | Self::Guest | Self::OtherUser => RefusalCode::Denied,
            Self::Invisible(_) | Self::Hidden(_) | Self::NoGpuUser(_) => RefusalCode::NoProcess,
            Self::Policy(_) => RefusalCode::BadPolicy,
            Self::Unreadable(_)
            | Self::TooManyJoins
            | Self::OtherGpus
            | Self::TooManyFollowers
            | Self::Json(_) => RefusalCode::Unavailable,
        };
        gpuprio_api::Refusal { code, reason: self.to_string() }
    }
}
