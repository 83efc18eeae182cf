//! Each thread's last error, and the names of errors.

use crate::apply;
use crate::error::*;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::ffi::{CString, c_char};
use std::sync::LazyLock;

pub const INVALID_CONFIGURATION: Error = code(9);
pub const INVALID_PITCH: Error = code(12);
pub const INVALID_SYMBOL: Error = code(13);
pub const INVALID_DIRECTION: Error = code(21);
pub const MISSING_CONFIGURATION: Error = code(52);
pub const INVALID_DEVICE_FUNCTION: Error = code(98);

thread_local! {
    static LAST: Cell<u32> = const { Cell::new(0) };
}

/// The name and the description of each result.
static RESULTS: LazyLock<BTreeMap<u32, [CString; 2]>> = LazyLock::new(|| {
    let describe = |(number, name): (u32, &str)| {
        Some((number, [CString::new(name).ok()?, CString::new(description(number, name)).ok()?]))
    };
    named_results(include_str!("../../tables/errors.txt")).filter_map(describe).collect()
});

/// The words of the name, but for the one description that programs look for.
fn description(number: u32, name: &str) -> String {
    if number == OUT_OF_MEMORY.0.get() {
        return "out of memory".into();
    }
    let Some(words) = name.strip_prefix("cudaError") else { return "no error".into() };
    let mut text = String::new();
    let mut previous = 'A';
    for letter in words.chars() {
        if letter.is_uppercase() && previous.is_lowercase() {
            text.push(' ');
        }
        text.push(letter.to_ascii_lowercase());
        previous = letter;
    }
    text
}

fn text(result: u32, which: usize) -> *const c_char {
    RESULTS.get(&result).map_or(c"unrecognized error code", |texts| &texts[which]).as_ptr()
}

/// "Not ready" is an answer, and no error.
pub fn remember(error: Error) {
    if error != NOT_READY {
        LAST.set(error.0.get());
    }
}

#[apply(export)]
fn cudaGetLastError() -> u32 {
    LAST.take()
}

#[apply(export)]
fn cudaPeekAtLastError() -> u32 {
    LAST.get()
}

#[apply(export)]
fn cudaGetErrorName(result: u32) -> *const c_char {
    text(result, 0)
}

#[apply(export)]
fn cudaGetErrorString(result: u32) -> *const c_char {
    text(result, 1)
}
