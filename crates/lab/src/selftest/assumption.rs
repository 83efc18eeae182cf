//! What is assumed, and what a trial has shown.

use crate::Error;
use gpuprio_api::{Refusal, RefusalCode};
use serde::Serialize;
use std::time::Duration;

/// What a trial has shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// The assumption holds.
    Holds,
    /// It does not hold.
    Fails,
    /// It could not be tried.
    Untried,
}

/// One assumption, with the result of its trial.
#[derive(Clone, Debug, Serialize)]
pub struct Assumption {
    /// A word for scripts.
    pub name: &'static str,
    /// What is assumed, as a sentence.
    pub claim: &'static str,
    /// gpuprio does not work without it.
    pub essential: bool,
    /// Whether it holds.
    pub verdict: Verdict,
    /// What was seen, or why nothing was. It may be empty.
    pub finding: String,
    /// The UUID of the GPU that it was tried on, if it is tried on each.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gpu: Option<String>,
}

impl Assumption {
    /// Whether it is essential and does not hold.
    pub fn fails_the_test(&self) -> bool {
        self.essential && self.verdict == Verdict::Fails
    }
}

/// Why a trial ends without showing that its assumption holds.
#[derive(Debug)]
pub enum Stop {
    Fails(String),
    Untried(String),
    /// It fails, and the GPU or the daemon may be in no state for another trial.
    Hangs(String),
    /// The self-test cannot go on, through no fault of the GPU's.
    Abort(Error),
}

pub type Step<T> = Result<T, Stop>;
/// The finding of a trial whose assumption holds.
pub type Outcome = Step<String>;

impl Stop {
    pub fn fails<T>(finding: impl Into<String>) -> Step<T> {
        Err(Self::Fails(finding.into()))
    }

    pub fn hangs<T>(finding: impl Into<String>) -> Step<T> {
        Err(Self::Hangs(finding.into()))
    }

    pub fn untried<T>(reason: impl Into<String>) -> Step<T> {
        Err(Self::Untried(reason.into()))
    }

    /// For a step that only prepares a trial, whose failure says nothing of the assumption.
    pub fn in_preparation(self) -> Self {
        match self {
            Self::Fails(finding) => Self::Untried(finding),
            other => other,
        }
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        use gpuprio_api::Error::Refused;
        match error {
            Error::Client(Refused(Refusal { code: RefusalCode::Denied, .. })) => Self::Abort(error),
            Error::Client(Refused(_)) | Error::TaskEnded(_) => Self::Fails(error.to_string()),
            Error::Client(_) => Self::Hangs(error.to_string()),
            _ => Self::Abort(error),
        }
    }
}

impl From<gpuprio_api::Error> for Stop {
    fn from(error: gpuprio_api::Error) -> Self {
        Error::from(error).into()
    }
}

/// An assumption before its trial.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Claim {
    pub name: &'static str,
    text: &'static str,
    essential: bool,
}

impl Claim {
    pub const fn essential(name: &'static str, text: &'static str) -> Self {
        Self { name, text, essential: true }
    }

    /// One without which gpuprio works, but promises less.
    pub const fn desirable(name: &'static str, text: &'static str) -> Self {
        Self { name, text, essential: false }
    }

    pub fn judge(self, outcome: Outcome) -> crate::Result<Assumption> {
        let (verdict, finding) = match outcome {
            Ok(finding) => (Verdict::Holds, finding),
            Err(Stop::Fails(finding) | Stop::Hangs(finding)) => (Verdict::Fails, finding),
            Err(Stop::Untried(reason)) => (Verdict::Untried, reason),
            Err(Stop::Abort(error)) => return Err(error),
        };
        let Self { name, text, essential } = self;
        Ok(Assumption { name, claim: text, essential, verdict, finding, gpu: None })
    }
}

/// A duration as a finding gives it.
pub fn millis(duration: Duration) -> String {
    format!("{:.2} ms", duration.as_secs_f64() * 1e3)
}
