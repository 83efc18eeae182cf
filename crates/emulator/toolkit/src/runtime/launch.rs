//! Launches of kernels.

use super::context::enter_as;
use super::errors::{INVALID_CONFIGURATION, MISSING_CONFIGURATION};
use super::kernel::function_of;
use crate::apply;
use crate::driver::{Driver, fetch};
use crate::error::*;
use crate::ffi::{Handle, In, Out};
use crate::parameters::{Dim3, DriverConfig};
use std::cell::Cell;

/// The arguments of one launch may be the results of others, this many deep.
const DEPTH: usize = 8;

/// What stands between `<<<` and `>>>`.
#[repr(C)]
#[derive(Clone, Copy)]
struct Configuration {
    grid: Dim3,
    block: Dim3,
    shared_memory: usize,
    stream: Handle,
}

/// `cudaLaunchConfig_t`.
#[repr(C)]
#[derive(Clone, Copy)]
struct Extended {
    plain: Configuration,
    attributes: usize,
    attribute_count: u32,
}

thread_local! {
    /// The innermost comes first. It has no destructor, so exit handlers can still launch.
    static PUSHED: Cell<[Option<Configuration>; DEPTH]> = const { Cell::new([None; DEPTH]) };
}

fn narrowed(shared_memory: usize) -> Result<u32> {
    shared_memory.try_into().map_err(|_| INVALID_VALUE)
}

/// The driver has one result for too much shared memory, and for a grid or a block that the
/// device cannot run.
fn of_launch(driver: &Driver, function: Handle, shared_memory: u32, status: Status) -> Status {
    const DYNAMIC_SHARED_MEMORY: i32 = 8;
    if status != Err(INVALID_VALUE) {
        return status;
    }
    let most = fetch(|most| driver.cuFuncGetAttribute(most, DYNAMIC_SHARED_MEMORY, function))?;
    require(i64::from(shared_memory) <= most.into(), INVALID_VALUE)?;
    Err(INVALID_CONFIGURATION)
}

#[apply(export)]
fn __cudaPushCallConfiguration(
    grid: Dim3,
    block: Dim3,
    shared_memory: usize,
    stream: Handle,
) -> Status {
    let mut pushed = PUSHED.get();
    pushed.rotate_right(1);
    let outermost = pushed[0].replace(Configuration { grid, block, shared_memory, stream });
    require(outermost.is_none(), OUT_OF_MEMORY)?;
    PUSHED.set(pushed);
    Ok(())
}

#[apply(export)]
fn __cudaPopCallConfiguration(
    grid: Out<Dim3>,
    block: Out<Dim3>,
    shared_memory: Out<usize>,
    stream: Out<Handle>,
) -> Status {
    let mut pushed = PUSHED.get();
    let innermost = pushed[0].take().ok_or(MISSING_CONFIGURATION)?;
    pushed.rotate_left(1);
    PUSHED.set(pushed);
    grid.set(innermost.grid)?;
    block.set(innermost.block)?;
    shared_memory.set(innermost.shared_memory)?;
    stream.set(innermost.stream)
}

#[apply(export)]
#[per_thread]
#[names(cudaLaunchKernel, __cudaLaunchKernel)]
fn launch(
    per_thread: bool,
    kernel: Handle,
    grid: Dim3,
    block: Dim3,
    parameters: usize,
    shared_memory: usize,
    stream: Handle,
) -> Status {
    let driver = enter_as(per_thread)?;
    let function = function_of(driver, kernel)?;
    let shared = narrowed(shared_memory)?;
    let status = driver.cuLaunchKernel(
        function, grid.x, grid.y, grid.z, block.x, block.y, block.z, shared, stream, parameters, 0,
    );
    of_launch(driver, function, shared, status)
}

#[apply(export)]
#[per_thread]
fn cudaLaunchCooperativeKernel(
    per_thread: bool,
    kernel: Handle,
    grid: Dim3,
    block: Dim3,
    parameters: usize,
    shared_memory: usize,
    stream: Handle,
) -> Status {
    let driver = enter_as(per_thread)?;
    let function = function_of(driver, kernel)?;
    let shared = narrowed(shared_memory)?;
    let status = driver.cuLaunchCooperativeKernel(
        function, grid.x, grid.y, grid.z, block.x, block.y, block.z, shared, stream, parameters,
    );
    of_launch(driver, function, shared, status)
}

#[apply(export)]
#[per_thread]
fn cudaLaunchKernelExC(
    per_thread: bool,
    configuration: In<Extended>,
    kernel: Handle,
    parameters: usize,
) -> Status {
    let driver = enter_as(per_thread)?;
    let Extended { plain, attributes, attribute_count } = configuration.get()?;
    let Configuration { grid, block, shared_memory, stream } = plain;
    let shared_memory = narrowed(shared_memory)?;
    let configuration =
        DriverConfig { grid, block, shared_memory, stream, attributes, attribute_count };
    let function = function_of(driver, kernel)?;
    let status = driver.cuLaunchKernelEx(&configuration, function, parameters, 0);
    of_launch(driver, function, shared_memory, status)
}
