//! Which trials are to run, and what those so far have shown.

use super::assumption::{Assumption, Claim, Outcome, Step, Stop, Verdict};
use crate::Result;

pub const AFTER_HANG: &str = "an earlier trial has hung";

/// What the self-test has to tell while it runs.
#[derive(Clone, Copy, Debug)]
pub enum News<'a> {
    /// The version of NVIDIA's open kernel module, before the trials of its GPUs.
    Driver(&'a str),
    /// The name of the daemon's backend, before the trials that need it.
    Backend(gpuprio_core::Backend),
    /// A trial has ended.
    Verdict(&'a Assumption),
}

pub struct Verdicts<'a> {
    /// All trials run if this is empty.
    only: &'a [String],
    listener: &'a dyn Fn(News),
    pub assumptions: Vec<Assumption>,
    pub has_hung: bool,
}

impl<'a> Verdicts<'a> {
    pub fn new(only: &'a [String], listener: &'a dyn Fn(News)) -> Self {
        Self { only, listener, assumptions: Vec::new(), has_hung: false }
    }

    pub fn tell(&self, news: News) {
        (self.listener)(news);
    }

    pub fn wants_all(&self) -> bool {
        self.only.is_empty()
    }

    pub fn wants_any(&self, claims: &[Claim]) -> bool {
        self.wants_all() || claims.iter().any(|claim| self.only.iter().any(|it| it == claim.name))
    }

    /// Takes the step, unless an earlier one has hung.
    pub fn attempt<T>(&mut self, step: impl FnOnce() -> Step<T>) -> Step<T> {
        if self.has_hung {
            return Stop::untried(AFTER_HANG);
        }
        step().inspect_err(|stop| self.has_hung = matches!(stop, Stop::Hangs(_)))
    }

    /// Gives the verdict, whether or not it was asked for.
    pub fn give(&mut self, claim: Claim, gpu: Option<&str>, outcome: Outcome) -> Result<()> {
        let assumption = Assumption { gpu: gpu.map(str::to_owned), ..claim.judge(outcome)? };
        self.tell(News::Verdict(&assumption));
        self.assumptions.push(assumption);
        Ok(())
    }

    /// For a step that several trials share. Its hang is always told.
    pub fn give_if_wanted(&mut self, claim: Claim, outcome: Outcome) -> Result<()> {
        if self.wants_any(&[claim]) || matches!(outcome, Err(Stop::Hangs(_) | Stop::Abort(_))) {
            self.give(claim, None, outcome)?;
        }
        Ok(())
    }

    pub fn try_if_wanted(&mut self, claim: Claim, trial: impl FnOnce() -> Outcome) -> Result<()> {
        if self.wants_any(&[claim]) {
            let outcome = self.attempt(trial);
            self.give(claim, None, outcome)?;
        }
        Ok(())
    }

    /// Whether the claim has got this verdict, on any GPU.
    pub fn has(&self, claim: Claim, verdict: Verdict) -> bool {
        self.assumptions.iter().any(|it| it.name == claim.name && it.verdict == verdict)
    }

    pub fn pass(&self) -> bool {
        !self.has_hung && !self.assumptions.iter().any(Assumption::fails_the_test)
    }
}
