//! Whether a holder can go on, as far as the checks so far tell.

use crate::inspect::{Halt, HaltCheck};
use gpuprio_linux::Process;
use gpuprio_linux::clock::CpuClock;
use std::time::Duration;

#[derive(Default)]
pub struct HaltState {
    /// What the last check saw.
    seen: Option<Halt>,
    certain: Option<Halt>,
    is_being_checked: bool,
    /// The process's CPU time at the last check.
    cpu_time: Option<Duration>,
}

/// What is to be done about a client, when it is time for a check.
pub enum Step {
    Nothing,
    Check(HaltCheck),
    /// It has been found to be halted without one.
    Halted,
}

impl HaltState {
    pub fn reason(&self) -> Option<Halt> {
        self.certain
    }

    /// Returns whether the verdict has changed.
    fn note(&mut self, seen: Option<Halt>) -> bool {
        let before = self.certain;
        self.certain = seen.filter(|halt| !halt.may_be_brief() || self.seen == seen);
        self.seen = seen;
        self.certain != before
    }

    pub fn begin_check(&mut self, process: &Process, is_busy: bool) -> Step {
        if !is_busy && self.certain.is_none() {
            self.seen = None;
            return Step::Nothing;
        }
        let cpu_time = CpuClock::of(process.pid()).ok().and_then(CpuClock::read);
        let has_run = std::mem::replace(&mut self.cpu_time, cpu_time) != cpu_time;
        if !std::mem::replace(&mut self.is_being_checked, true) {
            return Step::Check(HaltCheck { has_run });
        }
        // Even procfs waits for it, as it does for a process that hangs in `exec`.
        if !has_run && self.note(Some(Halt::Blocked)) { Step::Halted } else { Step::Nothing }
    }

    /// Returns whether the verdict has changed. After an error the last one stands.
    pub fn end_check(&mut self, seen: gpuprio_linux::Result<Option<Halt>>) -> bool {
        self.is_being_checked = false;
        seen.is_ok_and(|seen| self.note(seen))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_halt_that_may_be_brief_counts_when_it_is_seen_twice() {
        let mut state = HaltState::default();
        assert!(!state.note(Some(Halt::Traced)) && !state.note(None));
        assert!(!state.note(Some(Halt::Traced)) && state.note(Some(Halt::Traced)));
        assert!(state.note(None) && state.note(Some(Halt::Frozen)));
        assert_eq!(state.reason(), Some(Halt::Frozen));
    }
}
