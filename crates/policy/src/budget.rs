//! An allowance of time in each period.

use gpuprio_core::{Budget, Time};
use std::time::Duration;

/// What has been used of a [`Budget`].
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Account {
    limit: Option<Budget>,
    used: Duration,
    period_end: Option<Time>,
}

impl Account {
    /// Changes the limit. Setting the same one again refunds nothing.
    pub fn set_limit(&mut self, limit: Option<Budget>) {
        let limit = limit.filter(|budget| budget.runtime < budget.period);
        if limit != self.limit {
            *self = Self { limit, ..Self::default() };
        }
    }

    pub fn used(&self) -> Duration {
        self.used
    }

    /// Whether a period is under way.
    pub fn is_running(&self) -> bool {
        self.period_end.is_some()
    }

    pub fn is_spent(&self) -> bool {
        self.limit.is_some_and(|limit| self.used >= limit.runtime)
    }

    /// Passes from `from` to `to`, which is no later than [`Self::next_change`].
    pub fn pass(&mut self, from: Time, to: Time, in_use: bool) {
        let Some(limit) = self.limit else { return };
        if in_use && to > from {
            self.period_end.get_or_insert(from.saturating_add(limit.period));
            self.used += to - from;
        }
        if self.period_end.is_some_and(|end| end <= to) {
            self.period_end = None;
            self.used = Duration::ZERO;
        }
    }

    /// When the account next runs out or is renewed, if that needs attention.
    pub fn next_change(&self, now: Time, in_use: bool) -> Option<Time> {
        let limit = self.limit?;
        if self.is_spent() {
            return self.period_end;
        }
        let runs_out = now.saturating_add(limit.runtime - self.used);
        in_use.then(|| self.period_end.map_or(runs_out, |end| end.min(runs_out)))
    }
}
