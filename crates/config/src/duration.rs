//! Durations as people write them.

use std::time::Duration;

/// The units of a rate, with how many times a second each is.
const RATES: [(&str, f64); 3] = [("hz", 1.0), ("khz", 1e3), ("fps", 1.0)];

/// A text as one number and one unit.
struct Quantity {
    number: String,
    unit: String,
}

impl Quantity {
    fn of(text: &str) -> Self {
        let mut number = text.trim().to_lowercase().replace(['µ', 'μ'], "u");
        let unit = number.split_off(number.find(char::is_alphabetic).unwrap_or(0));
        Self { number: number.trim_end().into(), unit }
    }

    fn rate(&self) -> Option<f64> {
        let (_, factor) = RATES.iter().find(|(unit, _)| *unit == self.unit)?;
        Some(factor * plain(&self.number)?.parse::<f64>().ok()?)
    }

    fn duration(&self) -> Option<Duration> {
        let (number, divisor) = self.number.split_once('/').unwrap_or((&self.number, "1"));
        let whole = humantime::parse_duration(&format!("0{}{}", plain(number)?, self.unit)).ok()?;
        match plain(divisor)? {
            "1" => Some(whole),
            divisor => divided(whole, divisor.parse().ok()?),
        }
    }
}

/// Only digits and a point: humantime would also join digits across a space.
fn plain(number: &str) -> Option<&str> {
    let is_plain = |text: &&str| text.chars().all(|c| c.is_ascii_digit() || c == '.');
    Some(number.trim()).filter(|text| !text.is_empty()).filter(is_plain)
}

fn divided(whole: Duration, divisor: f64) -> Option<Duration> {
    Duration::try_from_secs_f64(whole.as_secs_f64() / divisor).ok()
}

/// Reads `200us`, `200 µs`, `0.2ms`, `1/30s` and the like. The error says what to write.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let number = text.trim().to_lowercase();
    if number.parse::<f64>().is_ok_and(f64::is_finite) {
        return Err(format!("{text:?} has no unit: write \"{number}ms\" or \"{number}us\""));
    }
    Quantity::of(text).duration().ok_or_else(|| {
        format!("{text:?} is no duration: write it like \"200us\", \"1.5ms\" or \"1s\"")
    })
}

/// Reads the same, and also a rate such as `30Hz`.
pub fn parse_period(text: &str) -> Result<Duration, String> {
    match Quantity::of(text).rate() {
        Some(rate) => divided(Duration::from_secs(1), rate)
            .ok_or_else(|| format!("{text:?} is too low a rate to have a period")),
        None => parse_duration(text),
    }
}

/// What to say of a duration in minutes that looks like one in milliseconds.
pub(crate) fn doubt(text: &str) -> Option<String> {
    let Quantity { number, unit } = Quantity::of(text);
    (unit == "m").then(|| {
        format!(
            "{text:?} is {number} minutes: write \"{number}ms\", or \"{number}min\" if it is meant"
        )
    })
}
