//! The kinds of value that several tables have.

use gpuprio_analysis::MAX_TIME;
use gpuprio_config::document::{Result, Value};
use std::time::Duration;

const LAST_CORE: usize = 1023;

pub fn time(value: Value<'_>) -> Result<Duration> {
    value.duration(Duration::ZERO..=MAX_TIME)
}

pub fn interval(value: Value<'_>) -> Result<Duration> {
    value.duration(Duration::from_nanos(1)..=MAX_TIME)
}

pub fn period(value: Value<'_>) -> Result<Duration> {
    value.period(Duration::ZERO..=MAX_TIME)
}

pub fn nonzero_period(value: Value<'_>) -> Result<Duration> {
    value.period(Duration::from_nanos(1)..=MAX_TIME)
}

pub fn priority(value: Value<'_>) -> Result<u32> {
    value.integer(0..=u32::MAX)
}

/// The items of a list that may have `limit`.
pub fn limited<'a>(value: Value<'a>, limit: usize, noun: &str) -> Result<Vec<Value<'a>>> {
    let items = value.list();
    match items.get(limit) {
        Some(excess) => Err(excess.problem(format!("over the limit of {limit} {noun}"))),
        None if items.is_empty() => Err(value.invalid("is empty")),
        None => Ok(items),
    }
}

pub fn core(value: Value<'_>) -> Result<usize> {
    value.integer(0..=LAST_CORE)
}
