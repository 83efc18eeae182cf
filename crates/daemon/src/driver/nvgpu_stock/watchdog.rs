//! The driver resets a channel that has made no progress for 4 s.

use gpuprio_policy::Budget;
use std::time::Duration;

/// Two such periods on end stay below the watchdog's time.
const LONGEST_LIMIT: Budget =
    Budget { runtime: Duration::from_millis(1450), period: Duration::from_millis(1500) };

pub fn parking_limit(wanted: Budget) -> Budget {
    if wanted.runtime >= wanted.period {
        return LONGEST_LIMIT;
    }
    // A long limit keeps its share of the time, in shorter pieces.
    let scale = LONGEST_LIMIT.runtime.div_duration_f64(wanted.runtime);
    if scale < 1.0 {
        Budget { period: wanted.period.mul_f64(scale), ..LONGEST_LIMIT }
    } else {
        wanted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_limit_lets_a_tsg_wait_for_the_watchdog() {
        let ms = |runtime, period| Budget {
            runtime: Duration::from_millis(runtime),
            period: Duration::from_millis(period),
        };
        assert_eq!(parking_limit(ms(950, 1000)), ms(950, 1000));
        assert_eq!(parking_limit(ms(1000, 1000)), ms(1450, 1500));
        assert_eq!(parking_limit(ms(5800, 8000)), ms(1450, 2000));
    }
}
