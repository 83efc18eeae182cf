//! The functions that are not emulated. Each is named once.

use crate::error::{NOT_SUPPORTED, Status};
use crate::ffi::In;
use crate::{apply, host};
use std::collections::BTreeSet;
use std::ffi::c_char;
use std::sync::{Mutex, PoisonError};

fn tell_once(name: &str) {
    static TOLD: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    if TOLD.lock().unwrap_or_else(PoisonError::into_inner).insert(name.into()) {
        host::tell(format_args!("{name} is not supported"));
    }
}

/// Names a function that lacks what it was asked for, as the driver below it may.
pub fn tell_if_lacking(name: &str, status: Status) {
    if status == Err(NOT_SUPPORTED) {
        tell_once(name.trim_end_matches("_cu12").trim_end_matches("_cu13"));
    }
}

pub fn tell_of(name: In<c_char>) {
    if let Ok(name) = name.text() {
        tell_once(&name.to_string_lossy());
    }
}

/// A stand-in passes the function's name, and what that returns for "not supported".
#[apply(export)]
fn lacks(name: In<c_char>, result: usize) -> usize {
    tell_of(name);
    result
}
