//! The `[daemon]` table.

use crate::document::{Result, Value};
use crate::{Elsewhere, rule};
use gpuprio_policy::{Budget, Priority};
use gpuprio_protocol::DEFAULT_LINGER;
use std::ops::RangeInclusive;
use std::time::Duration;

pub(crate) const KEYS: [&str; 8] = [
    "mode",
    "backend",
    "cpu",
    "linger",
    "poll_interval",
    "rt_runtime",
    "rt_period",
    "unmatched_priority",
];
pub(crate) const LINGERS: RangeInclusive<Duration> = Duration::ZERO..=Duration::from_secs(1);
pub(crate) const PERIODS: RangeInclusive<Duration> =
    Duration::from_micros(100)..=Duration::from_secs(3600);
pub(crate) const CPUS: RangeInclusive<usize> = 0..=1023;
const POLL_INTERVALS: RangeInclusive<Duration> = Duration::from_micros(50)..=Duration::from_secs(1);

/// How the daemon learns that a process is busy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// From the interposer if the process has it, else from procfs.
    Auto,
    /// From the interposer.
    Ioctl,
    /// From procfs.
    Kthread,
}

/// How the daemon parks a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BackendChoice {
    /// The best that works.
    Auto,
    /// The patched driver's ioctl.
    Nvgpu,
    /// The stock driver's TSG ioctls.
    NvgpuStock,
    /// The interposer holds launches back.
    Gate,
    /// The channels of NVIDIA's open kernel module.
    Nvidia,
}

const MODES: [(&str, Mode); 3] =
    [("auto", Mode::Auto), ("ioctl", Mode::Ioctl), ("kthread", Mode::Kthread)];
const BACKENDS: [(&str, BackendChoice); 5] = [
    ("auto", BackendChoice::Auto),
    ("nvgpu", BackendChoice::Nvgpu),
    ("nvgpu-stock", BackendChoice::NvgpuStock),
    ("gate", BackendChoice::Gate),
    ("nvidia", BackendChoice::Nvidia),
];

impl Mode {
    /// Its name in a policy.
    pub fn name(self) -> &'static str {
        MODES[self as usize].0
    }
}

impl BackendChoice {
    /// Its name in a policy.
    pub fn name(self) -> &'static str {
        BACKENDS[self as usize].0
    }
}

/// The daemon's own settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// What "busy" means.
    pub mode: Mode,
    /// How to park.
    pub backend: BackendChoice,
    /// The daemon's and the watchers' core.
    pub cpu: usize,
    /// How long a process stays busy after its work.
    pub linger: Duration,
    /// How often procfs is polled.
    pub poll_interval: Duration,
    /// `rt_runtime` and `rt_period`.
    pub parking_limit: Budget,
    /// The most that a process without a rule has.
    pub unmatched_priority: Option<Priority>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            mode: Mode::Auto,
            backend: BackendChoice::Auto,
            cpu: 0,
            linger: DEFAULT_LINGER,
            poll_interval: Duration::from_millis(1),
            parking_limit: Budget {
                runtime: Duration::from_millis(950),
                period: Duration::from_secs(1),
            },
            unmatched_priority: None,
        }
    }
}

impl Settings {
    pub(crate) fn read(value: Value<'_>) -> Result<Self> {
        let of_rules = Elsewhere { keys: &rule::KEYS, place: "in a `[[rule]]`" };
        let table = value.table_beside(&KEYS, &[of_rules])?;
        let default = Self::default();
        let duration = |key, range, default| -> Result<Duration> {
            Ok(table.read(key, |value| value.duration(range))?.unwrap_or(default))
        };
        let interval = |key, range, default| -> Result<Duration> {
            Ok(table.read(key, |value| value.period(range))?.unwrap_or(default))
        };
        let runtime = duration("rt_runtime", PERIODS, default.parking_limit.runtime)?;
        let period = interval("rt_period", PERIODS, default.parking_limit.period)?;
        if runtime > period {
            let place = table.get("rt_runtime").or(table.get("rt_period")).unwrap_or(value);
            let message = format!("`rt_runtime` ({runtime:?}) exceeds `rt_period` ({period:?})");
            return Err(place.problem(message));
        }
        Ok(Self {
            mode: table.read("mode", |value| value.choice(&MODES))?.unwrap_or(default.mode),
            backend: table.read("backend", |v| v.choice(&BACKENDS))?.unwrap_or(default.backend),
            cpu: table.read("cpu", |value| value.integer(CPUS))?.unwrap_or(default.cpu),
            linger: duration("linger", LINGERS, default.linger)?,
            poll_interval: interval("poll_interval", POLL_INTERVALS, default.poll_interval)?,
            parking_limit: Budget { runtime, period },
            unmatched_priority: table.read("unmatched_priority", rule::priority)?,
        })
    }
}
