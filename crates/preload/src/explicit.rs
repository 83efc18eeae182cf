//! The two functions behind `gpuprio.h`.
#![allow(unsafe_code)]

use crate::tracking;

#[unsafe(no_mangle)]
extern "C" fn gpuprio_segment_begin() {
    tracking::nest_explicit_segment(1);
}

#[unsafe(no_mangle)]
extern "C" fn gpuprio_segment_end() {
    tracking::nest_explicit_segment(-1);
}
