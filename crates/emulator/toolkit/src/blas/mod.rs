//! cuBLAS and cuBLASLt. Each operation launches one kernel, and computes nothing.

mod handle;
mod light;
mod products;
mod vectors;

use crate::error::*;
use crate::lacking;
use crate::work::{BYTE, DOUBLE, HALF, Number, SINGLE};
use std::ffi::CStr;

/// The results that can occur here: the driver's, and cuBLAS's with its name.
const RESULTS: [(Status, u32, &CStr); 6] = [
    (Ok(()), 0, c"CUBLAS_STATUS_SUCCESS"),
    (Err(NOT_INITIALIZED), 1, c"CUBLAS_STATUS_NOT_INITIALIZED"),
    (Err(OUT_OF_MEMORY), 3, c"CUBLAS_STATUS_ALLOC_FAILED"),
    (Err(INVALID_VALUE), 7, c"CUBLAS_STATUS_INVALID_VALUE"),
    (Err(LAUNCH_FAILED), EXECUTION_FAILED, c"CUBLAS_STATUS_EXECUTION_FAILED"),
    (Err(NOT_SUPPORTED), 15, c"CUBLAS_STATUS_NOT_SUPPORTED"),
];
const EXECUTION_FAILED: u32 = 13;

fn answer(name: &str, status: Status) -> u32 {
    lacking::tell_if_lacking(name, status);
    RESULTS.iter().find(|result| result.0 == status).map_or(EXECUTION_FAILED, |result| result.1)
}

/// Of a `cudaDataType_t`.
fn number_of(data_type: u32) -> Result<Number> {
    Ok(match data_type {
        0 | 10 | 12 => SINGLE,
        1 | 24 | 26 => DOUBLE,
        2 | 14 | 20 | 22 => HALF,
        3 | 8 | 16 | 18 | 28..=33 => BYTE,
        4 | 11 | 13 => SINGLE.complex(),
        5 | 25 | 27 => DOUBLE.complex(),
        6 | 15 | 21 | 23 => HALF.complex(),
        7 | 9 | 17 | 19 => BYTE.complex(),
        _ => return Err(INVALID_VALUE),
    })
}

/// Whether a `cublasComputeType_t` lets tensor cores round single precision.
fn is_fast(compute_type: u32) -> bool {
    matches!(compute_type, 74 | 75 | 77)
}

/// The rows and the columns in which a matrix is stored, if its `cublasOperation_t` is to
/// give it those.
fn stored<T>(operation: u32, [rows, columns]: [T; 2]) -> Result<[T; 2]> {
    match operation {
        0 | 3 => Ok([rows, columns]),
        1 | 2 => Ok([columns, rows]),
        _ => Err(INVALID_VALUE),
    }
}
