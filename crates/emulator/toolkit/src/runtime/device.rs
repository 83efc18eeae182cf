//! Choosing a device, and asking about it.

use super::context::{self, current_device, enter, started};
use crate::apply;
use crate::driver::fetch;
use crate::error::*;
use crate::ffi::{In, Out};
use std::ffi::c_char;

/// The runtime always maps host memory.
const MAP_HOST: u32 = 8;
const FLAGS_ARE_VALID: u32 = 1;

#[apply(export)]
fn cudaGetDeviceCount(count: Out<i32>) -> Status {
    count.set(0)?;
    started(false)?.cuDeviceGetCount(count)
}

#[apply(export)]
fn cudaGetDevice(device: Out<i32>) -> Status {
    device.set(current_device(started(false)?)?)
}

#[apply(export)]
fn cudaSetDevice(device: i32) -> Status {
    context::select(started(false)?, device)
}

#[apply(export)]
fn cudaInitDevice(device: i32, device_flags: u32, flags: u32) -> Status {
    let driver = started(false)?;
    require(flags <= FLAGS_ARE_VALID, INVALID_VALUE)?;
    if flags == FLAGS_ARE_VALID {
        driver.cuDevicePrimaryCtxSetFlags(device, device_flags & !MAP_HOST)?;
    }
    context::retain(driver, device).map(drop)
}

#[apply(export)]
fn cudaSetDeviceFlags(flags: u32) -> Status {
    let driver = started(false)?;
    driver.cuDevicePrimaryCtxSetFlags(current_device(driver)?, flags & !MAP_HOST)
}

#[apply(export)]
fn cudaGetDeviceFlags(flags: Out<u32>) -> Status {
    let driver = started(false)?;
    let device = current_device(driver)?;
    flags.set(fetch(|flags| driver.cuDevicePrimaryCtxGetState(device, flags, &mut 0))? | MAP_HOST)
}

#[apply(export)]
#[names(cudaDeviceReset, cudaThreadExit)]
fn reset() -> Status {
    let driver = started(false)?;
    context::reset(driver, current_device(driver)?)
}

#[apply(export)]
#[names(cudaDeviceSynchronize, cudaThreadSynchronize)]
fn synchronize() -> Status {
    enter()?.cuCtxSynchronize()
}

/// The runtime and the driver number their attributes alike.
#[apply(export)]
fn cudaDeviceGetAttribute(value: Out<i32>, attribute: i32, device: i32) -> Status {
    let driver = started(false)?;
    value.set(fetch(|value| driver.cuDeviceGetAttribute(value, attribute, device))?)
}

#[apply(export)]
fn cudaDeviceGetPCIBusId(id: Out<u8>, size: i32, device: i32) -> Status {
    started(false)?.cuDeviceGetPCIBusId(id, size, device)
}

#[apply(export)]
fn cudaDeviceGetByPCIBusId(device: Out<i32>, id: In<c_char>) -> Status {
    started(false)?.cuDeviceGetByPCIBusId(device, id)
}

#[apply(export)]
fn cudaDeviceCanAccessPeer(can: Out<i32>, device: i32, peer: i32) -> Status {
    started(false)?.cuDeviceCanAccessPeer(can, device, peer)
}

#[apply(export)]
fn cudaDeviceGetStreamPriorityRange(least: Out<i32>, greatest: Out<i32>) -> Status {
    enter()?.cuCtxGetStreamPriorityRange(least, greatest)
}

#[apply(export)]
fn cudaDeviceGetLimit(value: Out<usize>, limit: u32) -> Status {
    enter()?.cuCtxGetLimit(value, limit)
}

#[apply(export)]
fn cudaDeviceSetLimit(limit: u32, value: usize) -> Status {
    enter()?.cuCtxSetLimit(limit, value)
}

#[apply(export)]
fn cudaProfilerStart() -> Status {
    enter()?.cuProfilerStart()
}

#[apply(export)]
fn cudaProfilerStop() -> Status {
    enter()?.cuProfilerStop()
}
