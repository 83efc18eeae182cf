//! Parsers for values that several commands take.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use std::time::Duration;

/// The value of a `--seconds` flag.
pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    match text.parse() {
        Ok(seconds @ 1.0..=86400.0) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("it must be a number from 1 to 86400"),
    }
}

/// One of `all` by its name, in any case.
pub fn one_of<T: Copy + Send + Sync + 'static>(
    all: &'static [T],
    name: fn(T) -> &'static str,
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(all.iter().map(|choice| name(*choice))).try_map(move |word| {
        let is_it = |choice: &T| name(*choice).eq_ignore_ascii_case(&word);
        all.iter().copied().find(is_it).ok_or("there is no such choice")
    })
}
