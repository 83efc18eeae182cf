//! Copies and fills.

use super::context::enter_as;
use super::errors::{INVALID_DIRECTION, INVALID_PITCH};
use crate::apply;
use crate::error::*;
use crate::ffi::{Address, Handle};
use crate::parameters::{Copy2D, Side};

/// `cudaMemcpyKind`.
const HOST_TO_HOST: u32 = 0;
pub const HOST_TO_DEVICE: u32 = 1;
pub const DEVICE_TO_HOST: u32 = 2;
pub const DEVICE_TO_DEVICE: u32 = 3;
pub const DEFAULT_DIRECTION: u32 = 4;

/// `CUmemorytype`.
const HOST: u32 = 1;
const DEVICE: u32 = 2;
const UNIFIED: u32 = 4;

/// Where rows start, and how many bytes they lie apart.
#[derive(Clone, Copy)]
pub struct Rows(pub Address, pub usize);

impl Side {
    fn new(Rows(start, pitch): Rows, kind: u32) -> Self {
        Self { offset: [0; 2], kind, host: start, device: start, array: Handle::NULL, pitch }
    }
}

/// Without a stream, it returns when the copy is done. `extent` has the width in bytes and
/// the height.
pub fn copy_rows(
    per_thread: bool,
    [to, from]: [Rows; 2],
    extent: [usize; 2],
    direction: u32,
    stream: Option<Handle>,
) -> Status {
    let driver = enter_as(per_thread)?;
    let (source, target) = match direction {
        HOST_TO_HOST => (HOST, HOST),
        HOST_TO_DEVICE => (HOST, DEVICE),
        DEVICE_TO_HOST => (DEVICE, HOST),
        DEVICE_TO_DEVICE => (DEVICE, DEVICE),
        DEFAULT_DIRECTION => (UNIFIED, UNIFIED),
        _ => return Err(INVALID_DIRECTION),
    };
    require(extent[0] <= to.1.min(from.1), INVALID_PITCH)?;
    let copy = Copy2D { source: Side::new(from, source), target: Side::new(to, target), extent };
    match stream {
        Some(stream) => driver.cuMemcpy2DAsync(&copy, stream),
        None => driver.cuMemcpy2DUnaligned(&copy),
    }
}

#[apply(export)]
#[per_thread]
pub fn cudaMemcpy(
    per_thread: bool,
    to: Address,
    from: Address,
    bytes: usize,
    direction: u32,
) -> Status {
    let driver = enter_as(per_thread)?;
    match direction {
        HOST_TO_DEVICE => driver.cuMemcpyHtoD(to, from, bytes),
        DEVICE_TO_HOST => driver.cuMemcpyDtoH(to, from, bytes),
        // The host does not wait for such a copy.
        DEVICE_TO_DEVICE => driver.cuMemcpyDtoDAsync(to, from, bytes, Handle::NULL),
        HOST_TO_HOST | DEFAULT_DIRECTION => driver.cuMemcpy(to, from, bytes),
        _ => Err(INVALID_DIRECTION),
    }
}

#[apply(export)]
#[per_thread]
pub fn cudaMemcpyAsync(
    per_thread: bool,
    to: Address,
    from: Address,
    bytes: usize,
    direction: u32,
    stream: Handle,
) -> Status {
    let driver = enter_as(per_thread)?;
    match direction {
        HOST_TO_DEVICE => driver.cuMemcpyHtoDAsync(to, from, bytes, stream),
        DEVICE_TO_HOST => driver.cuMemcpyDtoHAsync(to, from, bytes, stream),
        DEVICE_TO_DEVICE => driver.cuMemcpyDtoDAsync(to, from, bytes, stream),
        HOST_TO_HOST | DEFAULT_DIRECTION => driver.cuMemcpyAsync(to, from, bytes, stream),
        _ => Err(INVALID_DIRECTION),
    }
}

/// All GPUs share one space of addresses.
#[apply(export)]
fn cudaMemcpyPeerAsync(
    to: Address,
    to_device: i32,
    from: Address,
    from_device: i32,
    bytes: usize,
    stream: Handle,
) -> Status {
    let driver = enter_as(false)?;
    driver.cuDeviceTotalMem(&mut 0, to_device)?;
    driver.cuDeviceTotalMem(&mut 0, from_device)?;
    driver.cuMemcpyDtoDAsync(to, from, bytes, stream)
}

#[apply(export)]
fn cudaMemcpyPeer(
    to: Address,
    to_device: i32,
    from: Address,
    from_device: i32,
    bytes: usize,
) -> Status {
    cudaMemcpyPeerAsync(to, to_device, from, from_device, bytes, Handle::NULL)
}

#[apply(export)]
#[per_thread]
fn cudaMemcpy2D(
    per_thread: bool,
    to: Address,
    to_pitch: usize,
    from: Address,
    from_pitch: usize,
    width: usize,
    height: usize,
    direction: u32,
) -> Status {
    let sides = [Rows(to, to_pitch), Rows(from, from_pitch)];
    copy_rows(per_thread, sides, [width, height], direction, None)
}

#[apply(export)]
#[per_thread]
fn cudaMemcpy2DAsync(
    per_thread: bool,
    to: Address,
    to_pitch: usize,
    from: Address,
    from_pitch: usize,
    width: usize,
    height: usize,
    direction: u32,
    stream: Handle,
) -> Status {
    let sides = [Rows(to, to_pitch), Rows(from, from_pitch)];
    copy_rows(per_thread, sides, [width, height], direction, Some(stream))
}

#[apply(export)]
#[per_thread]
fn cudaMemsetAsync(
    per_thread: bool,
    to: Address,
    value: i32,
    count: usize,
    stream: Handle,
) -> Status {
    enter_as(per_thread)?.cuMemsetD8Async(to, value as u8, count, stream)
}

/// The host does not wait for a fill of device memory.
#[apply(export)]
#[per_thread]
fn cudaMemset(per_thread: bool, to: Address, value: i32, count: usize) -> Status {
    cudaMemsetAsync(per_thread, to, value, count, Handle::NULL)
}

#[apply(export)]
#[per_thread]
fn cudaMemset2DAsync(
    per_thread: bool,
    to: Address,
    pitch: usize,
    value: i32,
    width: usize,
    height: usize,
    stream: Handle,
) -> Status {
    enter_as(per_thread)?.cuMemsetD2D8Async(to, pitch, value as u8, width, height, stream)
}

#[apply(export)]
#[per_thread]
fn cudaMemset2D(
    per_thread: bool,
    to: Address,
    pitch: usize,
    value: i32,
    width: usize,
    height: usize,
) -> Status {
    cudaMemset2DAsync(per_thread, to, pitch, value, width, height, Handle::NULL)
}
