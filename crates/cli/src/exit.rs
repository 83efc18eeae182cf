//! Exit codes: 0 on success, 1 for a negative verdict and 2 for bad input.

use crate::profile::NothingSeen;
use gpuprio_api::{Refusal, RefusalCode};
use gpuprio_observe::recorder::RecordError;
use nix::sys::signal::Signal;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, ExitStatus};

const BAD_INPUT: u8 = 2;

pub fn verdict(is_good: bool) -> ExitCode {
    if is_good { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn is_negative_request(error: &gpuprio_api::Error) -> bool {
    use gpuprio_api::Error::{Gone, NoAnswer, NoDaemon, Refused};
    matches!(
        error,
        NoDaemon { .. }
            | NoAnswer { .. }
            | Gone
            | Refused(Refusal { code: RefusalCode::Denied, .. })
    )
}

/// Whether a failure is not the fault of the input.
fn is_negative(error: &anyhow::Error) -> bool {
    use gpuprio_lab::Error::{Client, DaemonFailed, TaskEnded};
    if let Some(error) = error.downcast_ref() {
        return is_negative_request(error);
    }
    if let Some(RecordError::Client(error)) = error.downcast_ref() {
        return is_negative_request(error);
    }
    match error.downcast_ref() {
        Some(Client(error)) => is_negative_request(error),
        Some(DaemonFailed | TaskEnded(_)) => true,
        _ => error.is::<NothingSeen>(),
    }
}

pub fn of_error(error: &anyhow::Error) -> ExitCode {
    if is_negative(error) { ExitCode::FAILURE } else { ExitCode::from(BAD_INPUT) }
}

/// Ends as a child has: by the same signal, or with the same code.
pub fn like(status: ExitStatus) -> ExitCode {
    if let Some(number) = status.signal()
        && let Ok(signal) = Signal::try_from(number)
    {
        gpuprio_lab::die_of(signal);
    }
    ExitCode::from(status.code().unwrap_or(128 + status.signal().unwrap_or(0)) as u8)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_type_of_a_failure_decides_and_not_its_words() {
        let refused = |code, reason: &str| {
            gpuprio_api::Error::Refused(Refusal { code, reason: reason.into() })
        };
        assert!(is_negative(&refused(RefusalCode::Denied, "no").into()));
        assert!(!is_negative(&refused(RefusalCode::BadPolicy, "permission denied").into()));
        assert!(is_negative(&gpuprio_lab::Error::Client(gpuprio_api::Error::Gone).into()));
        assert!(is_negative(&RecordError::Client(gpuprio_api::Error::Gone).into()));
        assert!(is_negative(&gpuprio_lab::Error::DaemonFailed.into()));
        assert!(!is_negative(&gpuprio_lab::Error::DaemonRejectedInput.into()));
    }
}
