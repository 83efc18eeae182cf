//! Printing: results to standard output, and everything else to standard error.

use anyhow::{Context, Result};
use console::{Alignment, measure_text_width, pad_str};
use gpuprio_core::Plain;
use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

/// Prints a line. A reader that has seen enough, such as `head`, is no error.
pub fn print(text: impl Display) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write the output"),
    }
}

pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value)?)
}

pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "gpuprio: {text}");
}

pub fn warn(warnings: &[String]) {
    for warning in warnings {
        note(format!("warning: {}", Plain(warning)));
    }
}

/// A number with its noun, such as "1 rule" or "2 rules".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A duration in milliseconds, without the unit.
pub fn millis(duration: Duration) -> String {
    format!("{:.2}", duration.as_secs_f64() * 1e3)
}

/// The same, for a number of microseconds.
pub fn micros_as_millis(micros: u64) -> String {
    millis(Duration::from_micros(micros))
}

/// Lines up `rows`, whose cells may hold any text. `alignment` has `<` or `>`
/// for each column.
pub fn table(alignment: &str, rows: &[Vec<String>]) -> String {
    let plain = |row: &Vec<String>| row.iter().map(|cell| Plain(cell).to_string()).collect();
    let rows: Vec<Vec<String>> = rows.iter().map(plain).collect();
    let width = |column| {
        rows.iter().filter_map(|row| row.get(column)).map(|c: &String| measure_text_width(c)).max()
    };
    let sides =
        alignment.chars().map(|side| if side == '>' { Alignment::Right } else { Alignment::Left });
    let columns: Vec<_> =
        sides.enumerate().map(|(column, side)| (width(column).unwrap_or(0), side)).collect();
    let line = |row: &Vec<String>| {
        let cells = row
            .iter()
            .zip(&columns)
            .map(|(cell, (width, side))| pad_str(cell, *width, *side, None));
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// One row of a [`table`].
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub(crate) use row;
