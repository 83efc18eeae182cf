//! Values, written as TOML.

use gpuprio_protocol::Plain;
use std::time::Duration;

fn escaped(character: char) -> String {
    let text = character.to_string();
    if matches!(character, '"' | '\\') {
        format!("\\{character}")
    } else if Plain(&text).to_string() == text {
        text
    } else {
        format!("\\u{:04X}", u32::from(character))
    }
}

/// A string on one line, which is also harmless on a terminal.
pub fn quoted(text: &str) -> String {
    format!("\"{}\"", text.chars().map(escaped).collect::<String>())
}

/// A duration as a string, in the largest unit that keeps it whole.
pub fn quoted_duration(time: Duration) -> String {
    let nanos = time.as_nanos();
    for (size, unit) in [(1_000_000, "ms"), (1000, "us")] {
        if nanos.is_multiple_of(size) {
            return format!("\"{}{unit}\"", nanos / size);
        }
    }
    format!("\"{nanos}ns\"")
}

/// A key with its values, which are TOML already. A single one needs no list.
pub fn entry(key: &str, values: &[String]) -> String {
    match values {
        [only] => format!("{key} = {only}"),
        _ => format!("{key} = [{}]", values.join(", ")),
    }
}

/// A table of these entries, on one line.
pub fn inline_table(entries: &[String]) -> String {
    format!("{{ {} }}", entries.join(", "))
}
