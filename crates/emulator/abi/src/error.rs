//! `CUresult`. The runtime gives the same numbers to what both have.

use std::num::NonZeroU32;

#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error(pub NonZeroU32);

pub type Result<T> = std::result::Result<T, Error>;
/// Rust guarantees that this is passed as an integer, with zero for success.
pub type Status = Result<()>;

pub const fn code(number: u32) -> Error {
    Error(NonZeroU32::new(number).unwrap())
}

pub const INVALID_VALUE: Error = code(1);
pub const OUT_OF_MEMORY: Error = code(2);
pub const NOT_INITIALIZED: Error = code(3);
pub const DEVICE_UNAVAILABLE: Error = code(46);
pub const NO_DEVICE: Error = code(100);
pub const INVALID_DEVICE: Error = code(101);
pub const INVALID_CONTEXT: Error = code(201);
pub const UNSUPPORTED_LIMIT: Error = code(215);
pub const CONTEXT_ALREADY_IN_USE: Error = code(216);
pub const FILE_NOT_FOUND: Error = code(301);
pub const INVALID_HANDLE: Error = code(400);
pub const ILLEGAL_STATE: Error = code(401);
pub const NOT_FOUND: Error = code(500);
pub const NOT_READY: Error = code(600);
pub const CONTEXT_IS_DESTROYED: Error = code(709);
pub const ALREADY_REGISTERED: Error = code(712);
pub const NOT_REGISTERED: Error = code(713);
pub const LAUNCH_FAILED: Error = code(719);
pub const NOT_PERMITTED: Error = code(800);
pub const NOT_SUPPORTED: Error = code(801);
pub const CAPTURE_UNSUPPORTED: Error = code(900);
pub const CAPTURE_INVALIDATED: Error = code(901);
pub const CAPTURE_MERGE: Error = code(902);
pub const CAPTURE_UNMATCHED: Error = code(903);
pub const CAPTURE_UNJOINED: Error = code(904);
pub const CAPTURE_ISOLATION: Error = code(905);
pub const CAPTURE_IMPLICIT: Error = code(906);
pub const CAPTURED_EVENT: Error = code(907);
pub const CAPTURE_WRONG_THREAD: Error = code(908);
pub const GRAPH_UPDATE_FAILURE: Error = code(910);
pub const INVALID_RESOURCE_TYPE: Error = code(914);
pub const INVALID_RESOURCE_CONFIGURATION: Error = code(915);
pub const STREAM_DETACHED: Error = code(917);

/// The lines of a table of results, each with a number and a name.
pub fn named_results(table: &str) -> impl Iterator<Item = (u32, &str)> {
    table.lines().filter_map(|line| {
        let (number, name) = line.split_once(' ')?;
        Some((number.parse().ok()?, name))
    })
}

pub fn require(condition: bool, error: Error) -> Status {
    if condition { Ok(()) } else { Err(error) }
}
