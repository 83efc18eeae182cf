//! The functions behind `gpuprio.h`.
#![allow(unsafe_code)]

use crate::tracking;
use std::ffi::c_int;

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
