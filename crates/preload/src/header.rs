//! The functions behind `gpuprio.h`.
#![allow(unsafe_code)]

use crate::tracking;
use std::ffi::{CStr, c_char, c_int};

#[unsafe(no_mangle)]
extern "C" fn gpuprio_segment_begin() {
    tracking::nest_explicit_segment(1);
}

#[unsafe(no_mangle)]
extern "C" fn gpuprio_segment_end() {
    tracking::nest_explicit_segment(-1);
}

#[unsafe(export_name = "gpuprioSetPriority")]
extern "C" fn set_priority(priority: c_int) {
    tracking::ask_for_priority(u8::try_from(priority.min(99)).ok());
}

/// # Safety
///
/// `name` is null, or a string that ends with a zero.
#[unsafe(export_name = "gpuprioJobBegin")]
unsafe extern "C" fn begin_job(name: *const c_char, released_ns: u64) {
    // SAFETY: the caller says so.
    let name = if name.is_null() { c"" } else { unsafe { CStr::from_ptr(name) } };
    tracking::begin_job(name.to_bytes(), released_ns);
}

#[unsafe(export_name = "gpuprioJobEnd")]
extern "C" fn end_job() {
    tracking::end_job();
}
