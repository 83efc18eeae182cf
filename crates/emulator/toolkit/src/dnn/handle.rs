//! cuDNN's handles, and what it says of itself.

use super::RESULTS;
use crate::error::*;
use crate::ffi::{Handle, Out};
use crate::objects::Objects;
use crate::work::Work;
use crate::{apply, runtime};
use std::ffi::c_char;

/// That of the headers: major, minor and patch level.
const VERSION: [i32; 3] = [9, 28, 1];

/// Each has only its stream.
static HANDLES: Objects<Handle> = Objects::new();

pub fn check(handle: Handle) -> Status {
    HANDLES.get(handle).map(drop)
}

pub fn launch(handle: Handle, work: Work) -> Status {
    work.launch(HANDLES.get(handle)?)
}

#[apply(export)]
fn cudnnCreate(handle: Out<Handle>) -> Status {
    runtime::enter().map_err(|_| NOT_INITIALIZED)?;
    HANDLES.create(handle, Handle::NULL)
}

#[apply(export)]
fn cudnnDestroy(handle: Handle) -> Status {
    HANDLES.destroy(handle)
}

#[apply(export)]
fn cudnnSetStream(handle: Handle, stream: Handle) -> Status {
    HANDLES.change(handle, |own| *own = stream)
}

#[apply(export)]
fn cudnnGetStream(handle: Handle, stream: Out<Handle>) -> Status {
    stream.set(HANDLES.get(handle)?)
}

#[apply(export)]
fn cudnnGetProperty(part: u32, value: Out<i32>) -> Status {
    value.set(*VERSION.get(part as usize).ok_or(INVALID_VALUE)?)
}

#[apply(export)]
fn cudnnGetVersion() -> usize {
    let [major, minor, patch] = VERSION;
    (major * 10_000 + minor * 100 + patch) as usize
}

/// One file serves CUDA 12 and 13.
#[apply(export)]
fn cudnnGetCudartVersion() -> usize {
    runtime::newest_version() as usize
}

#[apply(export)]
fn cudnnGetErrorString(status: u32) -> *const c_char {
    let known = RESULTS.iter().find(|result| result.1 == status);
    known.map_or(c"CUDNN_UNKNOWN_STATUS", |result| result.2).as_ptr()
}

/// No error has more to say than its status.
#[apply(export)]
fn cudnnGetLastErrorString(message: Out<u8>, size: usize) {
    if size > 0 {
        message.offer(0);
    }
}
