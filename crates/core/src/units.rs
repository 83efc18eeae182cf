//! Processes, priorities and time.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

/// A point in time, measured from any fixed origin.
pub type Time = Duration;

/// A process, by the id of its thread group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Pid(pub i32);

impl fmt::Display for Pid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A GPU priority, from 0 (best effort) to 99.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Priority(u8);

/// The highest SCHED_FIFO priority of a rule or a watcher: just below the threads that schedule.
pub const TOP_CPU_PRIORITY: u8 = 97;

/// A value that is no [`Priority`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a priority is a whole number from 0 (best effort) to 99")]
pub struct BadPriority;

impl Priority {
    /// The priority of every process that has no other.
    pub const BEST_EFFORT: Self = Self(0);
    /// The highest priority.
    pub const MAX: Self = Self(99);

    /// The priority nearest to `level`.
    pub fn saturating(level: u64) -> Self {
        Self(level.min(Self::MAX.0.into()) as u8)
    }

    /// The priority as a number.
    pub fn get(self) -> u8 {
        self.0
    }

    /// Whether a busy process of this priority parks anybody.
    pub fn is_real_time(self) -> bool {
        self > Self::BEST_EFFORT
    }
}

impl TryFrom<i64> for Priority {
    type Error = BadPriority;

    fn try_from(level: i64) -> Result<Self, BadPriority> {
        let priority = u8::try_from(level).ok().map(Self);
        priority.filter(|p| *p <= Self::MAX).ok_or(BadPriority)
    }
}

impl FromStr for Priority {
    type Err = BadPriority;

    fn from_str(text: &str) -> Result<Self, BadPriority> {
        text.parse::<i64>().map_err(|_| BadPriority)?.try_into()
    }
}

impl fmt::Display for Priority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
