//! `rt_runtime`, which throttles from below.
//!
//! Each priority has its own account, and only time with the floor at that
//! priority or above counts against it. So nothing that happens below a
//! priority can throttle it.

use gpuprio_core::{Budget, Priority, Time};
use std::time::Duration;

/// The account of one priority.
#[derive(Clone, Copy, Debug, Default)]
enum Level {
    /// Its next period starts when the floor next reaches it.
    #[default]
    Unused,
    Running {
        period_end: Time,
        used: Duration,
    },
    /// It is best effort until the floor has been below it for this much longer.
    /// By then its period has ended too.
    Throttled {
        rest: Duration,
    },
}

impl Level {
    fn pass(&mut self, limit: Budget, from: Time, to: Time, is_reached: bool) {
        let step = to - from;
        if is_reached && matches!(self, Self::Unused) {
            let period_end = from.saturating_add(limit.period);
            *self = Self::Running { period_end, used: Duration::ZERO };
        }
        match self {
            Self::Running { period_end, .. } if *period_end <= to => *self = Self::Unused,
            Self::Running { used, .. } if is_reached => {
                *used += step;
                if *used >= limit.runtime {
                    *self = Self::Throttled { rest: limit.period - limit.runtime };
                }
            }
            Self::Throttled { rest } if !is_reached && *rest <= step => *self = Self::Unused,
            Self::Throttled { rest } if !is_reached => *rest -= step,
            Self::Unused | Self::Running { .. } | Self::Throttled { .. } => {}
        }
    }

    fn next_change(&self, limit: Budget, now: Time, is_reached: bool) -> Option<Time> {
        match (*self, is_reached) {
            (Self::Unused, true) => Some(now.saturating_add(limit.runtime)),
            (Self::Running { period_end, used }, true) => {
                Some(period_end.min(now.saturating_add(limit.runtime - used)))
            }
            (Self::Throttled { rest }, false) => Some(now.saturating_add(rest)),
            _ => None,
        }
    }
}

/// The accounts of all priorities. It allocates only in [`Throttles::new`].
#[derive(Debug)]
pub(crate) struct Throttles {
    limit: Option<Budget>,
    /// From priority 1 up to the highest floor so far. The rest are unused.
    levels: Vec<Level>,
}

impl Throttles {
    pub fn new(limit: Option<Budget>) -> Self {
        let levels = Vec::with_capacity(Priority::MAX.get().into());
        let mut throttles = Self { limit: None, levels };
        throttles.set_limit(limit);
        throttles
    }

    /// Changes the limit. Setting the same one again refunds nothing.
    pub fn set_limit(&mut self, limit: Option<Budget>) {
        let limit = limit.filter(|limit| limit.runtime < limit.period);
        if limit != self.limit {
            self.limit = limit;
            self.levels.clear();
        }
    }

    pub fn is_throttled(&self, priority: Priority) -> bool {
        let Some(index) = usize::from(priority.get()).checked_sub(1) else { return false };
        let allows_nothing = self.limit.is_some_and(|limit| limit.runtime.is_zero());
        allows_nothing || matches!(self.levels.get(index), Some(Level::Throttled { .. }))
    }

    /// Passes from `from` to `to`, which is later, but no later than [`Self::next_change`].
    pub fn pass(&mut self, from: Time, to: Time, floor: Priority) {
        let Some(limit) = self.limit else { return };
        let reached = usize::from(floor.get());
        if self.levels.len() < reached {
            self.levels.resize(reached, Level::Unused);
        }
        for (index, level) in self.levels.iter_mut().enumerate() {
            level.pass(limit, from, to, index < reached);
        }
    }

    /// When an account next runs out or is renewed, if that needs attention.
    pub fn next_change(&self, now: Time, floor: Priority) -> Option<Time> {
        let limit = self.limit?;
        let reached = usize::from(floor.get());
        let known = self.levels.iter().enumerate();
        let changes = known.map(|(index, level)| level.next_change(limit, now, index < reached));
        let of_the_rest = Level::Unused.next_change(limit, now, self.levels.len() < reached);
        changes.chain([of_the_rest]).flatten().min()
    }
}
