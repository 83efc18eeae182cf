//! The period and the jitter that a thread's releases keep to.

use crate::Stalls;
use crate::times::{MILLISECOND, median};
use gpuprio_api::follow::Span;

const SECOND: u64 = 1000 * MILLISECOND;
/// Fewer releases show no period.
const FEWEST: usize = 4;
/// From so many on, the jitter may exceed the period. Random releases have far more by then.
const MANY: usize = 30;
/// A period is taken for a round one if it is within one part in this many of that.
const ROUNDING: u64 = 300;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ArrivalFit {
    pub period: u64,
    pub jitter: u64,
}

/// Over half of the releases, one that comes late matters little. A gap of nearly two periods
/// or more stands for releases that were left out.
fn period(starts: &[u64]) -> Option<u64> {
    let usual = median(starts.windows(2).map(|pair| pair[1] - pair[0]))?.max(1);
    let mut numbers = vec![0];
    for three in starts.windows(3) {
        // A late release is followed by a short gap, but one that was left out is not.
        let in_both_gaps = (three[2] - three[0] + usual / 2) / usual;
        let is_long = 4 * (three[1] - three[0]) > 7 * usual;
        let count = if is_long { in_both_gaps.saturating_sub(1).max(1) } else { 1 };
        numbers.push(numbers[numbers.len() - 1] + count);
    }
    let reach = (numbers.len() / 2).max(1);
    let slope = |first: usize| {
        (starts[first + reach] - starts[first]) / (numbers[first + reach] - numbers[first])
    };
    median((0..numbers.len() - reach).map(slope)).filter(|period| *period > 0)
}

/// Whole milliseconds or a whole rate, if that is near.
fn rounded(period: u64) -> u64 {
    let in_millis = (period + MILLISECOND / 2) / MILLISECOND * MILLISECOND;
    let by_rate = SECOND / ((SECOND + period / 2) / period).max(1);
    let nearest = [in_millis, by_rate].into_iter().min_by_key(|round| round.abs_diff(period));
    nearest.filter(|round| round.abs_diff(period) <= period / ROUNDING).unwrap_or(period)
}

/// The least with which no two releases are too close. What a stall has delayed does not count.
fn jitter(starts: &[u64], period: u64, stalls: &Stalls) -> u64 {
    let mut due: u64 = 0;
    let mut jitter = 0;
    for &start in starts {
        jitter = due.saturating_sub(start).max(jitter);
        let stalled = stalls.during(&Span::new(start.saturating_sub(MILLISECOND), start));
        due = due.max(start.saturating_sub(stalled)) + period;
    }
    jitter
}

/// `None` if the releases keep no beat.
pub fn fit(starts: &[u64], stalls: &Stalls) -> Option<ArrivalFit> {
    if starts.len() < FEWEST {
        return None;
    }
    let period = rounded(period(starts)?) / 1000 * 1000;
    let jitter = jitter(starts, period, stalls);
    let most = if starts.len() >= MANY { 2 * period } else { period / 4 * 3 };
    (jitter < most).then_some(ArrivalFit { period, jitter })
}

#[cfg(test)]
mod tests {
    use super::*;
    const MS: u64 = MILLISECOND;

    fn fitted(starts: impl Iterator<Item = u64>) -> Option<ArrivalFit> {
        fit(&starts.collect::<Vec<_>>(), &Stalls::default())
    }

    #[test]
    fn one_late_frame_is_jitter_and_one_that_is_missing_is_nothing() {
        let starts = (0..70).map(|job| job * 100 * MS + u64::from(job % 10 == 9) * 40 * MS);
        assert_eq!(fitted(starts), Some(ArrivalFit { period: 100 * MS, jitter: 40 * MS }));
        let starts = (0..70).filter(|job| job % 7 != 3).map(|job| job * 100 * MS);
        assert_eq!(fitted(starts), Some(ArrivalFit { period: 100 * MS, jitter: 0 }));
    }

    #[test]
    fn a_camera_with_random_lateness_has_its_rate_and_its_jitter() {
        for seed in 0..50 {
            let mut random = fastrand::Rng::with_seed(seed);
            let starts = (0..150).map(|job| job * SECOND / 30 + random.u64(..12 * MS));
            let found = fitted(starts).unwrap();
            assert_eq!(found.period, 33_333_000);
            assert!((11 * MS..=12 * MS).contains(&found.jitter), "{found:?}");
        }
    }

    #[test]
    fn random_releases_have_no_period() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut time = 0;
        let mut next = || {
            time += random.u64(MS..20 * MS).pow(2) / MS;
            time
        };
        assert_eq!(fitted((0..200).map(|_| next())), None);
    }
}
