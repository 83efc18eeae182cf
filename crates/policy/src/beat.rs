//! When steady periodic work is next due.

use gpuprio_core::Time;
use std::time::Duration;

/// A job may have this many segments. Only its first is led.
const MOST_SEGMENTS: usize = 4;
/// This many periods in a row must agree.
const PERIODS_SEEN: usize = 4;
/// They may differ by `lead`, and by one part in this of their length.
const PRECISION: u32 = 20;
const INTERVALS: usize = MOST_SEGMENTS * PERIODS_SEEN;
/// The beat is lost once this many more jobs have missed it than have kept it.
const MOST_MISSES: u32 = 3;
/// Or after this many segments between two beats. A preemption can split each of a job's own.
const MOST_OFF_BEAT: usize = 2 * MOST_SEGMENTS;
/// A `lead` may be at most one part in this of the period.
const LEAST_PERIOD_IN_LEADS: u32 = 4;

/// The time for which the GPU is kept clear, unless the work comes sooner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lead {
    /// `lead` before the work is due.
    pub from: Time,
    /// `lead` after.
    pub until: Time,
}

#[derive(Clone, Copy, Debug)]
struct Forecast {
    due: Time,
    period: Duration,
    misses: u32,
    off_beat: usize,
}

/// Follows the starts of one kind of work. It allocates nothing.
#[derive(Clone, Debug, Default)]
pub struct Beat {
    last_start: Option<Time>,
    /// The microseconds from one start to the next, newest first. Zero is none.
    intervals: [u32; INTERVALS],
    forecast: Option<Forecast>,
}

impl Forecast {
    /// Takes a start that is not early. `None` if the beat is lost.
    fn follow(mut self, start: Time, lead: Duration) -> Option<Self> {
        while start > self.due + lead {
            self.due += self.period;
            self.misses += 1;
            if self.misses >= MOST_MISSES {
                return None;
            }
        }
        if start + lead < self.due {
            return Some(self);
        }
        // One late job moves the forecast a little, and a drift moves it all the way.
        let error = start.abs_diff(self.due);
        if start > self.due {
            self.period += error / 8;
            self.due += error / 2;
        } else {
            self.period -= error / 8;
            self.due -= error / 2;
        }
        self.due += self.period;
        self.misses = self.misses.saturating_sub(1);
        self.off_beat = 0;
        Some(self)
    }
}

impl Beat {
    fn remember(&mut self, start: Time) {
        let Some(last) = self.last_start.replace(start) else { return };
        let micros = u32::try_from(start.saturating_sub(last).as_micros()).unwrap_or(0);
        self.intervals.rotate_right(1);
        self.intervals[0] = micros;
    }

    /// The period, if the last jobs have had so many `segments` each, and have agreed on it.
    fn period_with(&self, segments: usize, lead: Duration) -> Option<Duration> {
        let intervals = &self.intervals[..segments * PERIODS_SEEN];
        let length = |job: &[u32]| {
            job.iter().map(|it| Duration::from_micros((*it).into())).sum::<Duration>()
        };
        let periods = intervals.chunks(segments).map(length);
        let spread = periods.clone().max()? - periods.clone().min()?;
        let mean = periods.sum::<Duration>() / PERIODS_SEEN as u32;
        (spread <= lead.min(mean / PRECISION) && !intervals.contains(&0)).then_some(mean)
    }

    /// The period, if the last start was that of a job: it followed the longest pause.
    fn steady_period(&self, lead: Duration) -> Option<Duration> {
        let with_period = |segments| Some((segments, self.period_with(segments, lead)?));
        let (segments, period) = (1..=MOST_SEGMENTS).find_map(with_period)?;
        let pauses = &self.intervals[..segments];
        pauses.iter().all(|pause| *pause <= pauses[0]).then_some(period)
    }

    /// Takes the start of a segment, and returns the lead that replaces the last, if any.
    /// Each start leads to at most one, which is what the analysis charges.
    pub fn observe(&mut self, start: Time, lead: Duration) -> Option<Lead> {
        self.remember(start);
        // After one late job, pairs of jobs can seem steady where single ones do not.
        let is_new = |period: &Duration| {
            self.forecast.is_none_or(|known| {
                let is_on_beat = known.due.abs_diff(start) <= lead;
                *period + lead < known.period || (*period > known.period + lead && !is_on_beat)
            })
        };
        if let Some(period) = self.steady_period(lead).filter(is_new) {
            self.forecast = Some(Forecast { due: start + period, period, misses: 0, off_beat: 0 });
        } else if let Some(forecast) = self.forecast.as_mut().filter(|it| start + lead < it.due) {
            forecast.off_beat += 1;
            self.forecast.take_if(|forecast| forecast.off_beat > MOST_OFF_BEAT);
            return None;
        } else {
            self.forecast = self.forecast?.follow(start, lead);
        }
        self.forecast.take_if(|forecast| forecast.period < LEAST_PERIOD_IN_LEADS * lead);
        self.forecast.map(|Forecast { due, .. }| Lead { from: due - lead, until: due + lead })
    }
}
