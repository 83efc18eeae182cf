//! cuDNN 9. Each operation launches one kernel, and computes nothing.

mod backend;
mod convolution;
mod graph;
mod handle;
mod layers;
mod recurrent;
mod tensor;

use crate::error::*;
use crate::lacking;
use std::ffi::CStr;

/// The results that can occur here: the driver's, and cuDNN's with its name.
const RESULTS: [(Status, u32, &CStr); 6] = [
    (Ok(()), 0, c"CUDNN_STATUS_SUCCESS"),
    (Err(NOT_INITIALIZED), 1001, c"CUDNN_STATUS_NOT_INITIALIZED"),
    (Err(INVALID_VALUE), 2000, c"CUDNN_STATUS_BAD_PARAM"),
    (Err(ILLEGAL_STATE), 2004, c"CUDNN_STATUS_BAD_PARAM_NOT_FINALIZED"),
    (Err(NOT_SUPPORTED), 3000, c"CUDNN_STATUS_NOT_SUPPORTED"),
    (Err(LAUNCH_FAILED), EXECUTION_FAILED, c"CUDNN_STATUS_EXECUTION_FAILED"),
];
const EXECUTION_FAILED: u32 = 5000;

fn answer(name: &str, status: Status) -> u32 {
    lacking::tell_if_lacking(name, status);
    RESULTS.iter().find(|result| result.0 == status).map_or(EXECUTION_FAILED, |result| result.1)
}
