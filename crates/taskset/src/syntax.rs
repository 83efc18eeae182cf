//! Values, written as TOML.

use gpuprio_core::Plain;
use std::time::Duration;
use toml_edit::{ArrayOfTables, DocumentMut, Table, Value};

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

/// A string on one line. Unlike `Value::from`, this escapes all that could harm a terminal.
pub fn text(text: &str) -> Value {
    let quoted = format!("\"{}\"", text.chars().map(escaped).collect::<String>());
    quoted.parse().expect("all that TOML forbids in a string is escaped")
}

/// A duration, in the largest unit that keeps it whole.
pub fn duration(time: Duration) -> Value {
    let nanos = time.as_nanos();
    for (size, unit) in [(1_000_000, "ms"), (1000, "us")] {
        if nanos.is_multiple_of(size) {
            return format!("{}{unit}", nanos / size).into();
        }
    }
    format!("{nanos}ns").into()
}

/// A list of these values. A single one needs none.
pub fn one_or_list(mut values: Vec<Value>) -> Value {
    if values.len() == 1 { values.remove(0) } else { Value::from_iter(values) }
}

/// One `[[rule]]` for each of these.
pub fn rules_text(rules: impl IntoIterator<Item = Table>) -> String {
    let mut document = DocumentMut::new();
    document["rule"] = ArrayOfTables::from_iter(rules).into();
    document.to_string()
}

/// Each line of `text` as a comment.
pub fn comment(text: &str) -> String {
    text.lines().map(|line| format!("# {line}\n")).collect()
}
