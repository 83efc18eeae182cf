//! Kernels and their attributes. A program names one by its stub, or by the driver's handle.

use super::context::{enter, started};
use super::errors::INVALID_DEVICE_FUNCTION;
use super::fatbin;
use super::registry::{code_of, kernel_of};
use crate::apply;
use crate::driver::{Driver, fetch};
use crate::error::*;
use crate::ffi::{Handle, In, Out};
use std::ffi::c_char;

/// The function that is the kernel in the current context.
pub fn function_of(driver: &Driver, named: Handle) -> Result<Handle> {
    let kernel = kernel_of(driver, named)?.unwrap_or(named);
    match fetch(|function| driver.cuKernelGetFunction(function, kernel)) {
        Err(INVALID_HANDLE) => Err(INVALID_DEVICE_FUNCTION),
        found => found,
    }
}

#[apply(export)]
#[names(cudaGetKernel, __cudaGetKernel)]
fn get_kernel(kernel: Out<Handle>, stub: Handle) -> Status {
    kernel.set(kernel_of(enter()?, stub)?.ok_or(INVALID_DEVICE_FUNCTION)?)
}

#[apply(export)]
fn cudaGetFuncBySymbol(function: Out<Handle>, stub: Handle) -> Status {
    function.set(function_of(enter()?, stub)?)
}

/// `cudaFuncAttributes`.
#[repr(C)]
#[derive(Clone, Copy)]
struct Attributes {
    sizes: [usize; 3],
    numbers: [i32; 13],
    reserved: [i32; 16],
}

#[apply(export)]
fn cudaFuncGetAttributes(attributes: Out<Attributes>, kernel: Handle) -> Status {
    /// The driver's numbers of the fields, in their order.
    const SIZES: [i32; 3] = [1, 2, 3];
    const NUMBERS: [i32; 13] = [0, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 15, 14];
    let driver = enter()?;
    let function = function_of(driver, kernel)?;
    let mut all = Attributes { sizes: [0; 3], numbers: [0; 13], reserved: [0; 16] };
    for (size, number) in all.sizes.iter_mut().zip(SIZES) {
        *size = fetch(|value| driver.cuFuncGetAttribute(value, number, function))? as usize;
    }
    for (value, number) in all.numbers.iter_mut().zip(NUMBERS) {
        driver.cuFuncGetAttribute(value, number, function)?;
    }
    let [_, _, ptx_version, binary_version, ..] = &mut all.numbers;
    if let Some(compiled) = code_of(kernel).and_then(|it| fatbin::architecture(it, *binary_version))
    {
        *ptx_version = compiled;
    }
    attributes.set(all)
}

#[apply(export)]
fn cudaFuncSetAttribute(kernel: Handle, attribute: i32, value: i32) -> Status {
    let driver = enter()?;
    driver.cuFuncSetAttribute(function_of(driver, kernel)?, attribute, value)
}

#[apply(export)]
fn cudaKernelSetAttributeForDevice(
    kernel: Handle,
    attribute: i32,
    value: i32,
    device: i32,
) -> Status {
    started(false)?.cuKernelSetAttribute(attribute, value, kernel, device)
}

#[apply(export)]
fn cudaFuncSetCacheConfig(kernel: Handle, configuration: u32) -> Status {
    let driver = enter()?;
    driver.cuFuncSetCacheConfig(function_of(driver, kernel)?, configuration)
}

#[apply(export)]
fn cudaOccupancyMaxActiveBlocksPerMultiprocessorWithFlags(
    blocks: Out<i32>,
    kernel: Handle,
    threads: i32,
    shared_memory: usize,
    flags: u32,
) -> Status {
    let driver = enter()?;
    let function = function_of(driver, kernel)?;
    driver.cuOccupancyMaxActiveBlocksPerMultiprocessorWithFlags(
        blocks,
        function,
        threads,
        shared_memory,
        flags,
    )
}

#[apply(export)]
fn cudaOccupancyMaxActiveBlocksPerMultiprocessor(
    blocks: Out<i32>,
    kernel: Handle,
    threads: i32,
    shared_memory: usize,
) -> Status {
    cudaOccupancyMaxActiveBlocksPerMultiprocessorWithFlags(
        blocks,
        kernel,
        threads,
        shared_memory,
        0,
    )
}

/// The options are for the compiler, and make no difference here.
#[apply(export)]
fn cudaLibraryLoadData(library: Out<Handle>, code: usize) -> Status {
    let driver = started(false)?;
    library.set(fetch(|new| driver.cuLibraryLoadData(new, code, 0, 0, 0, 0, 0, 0))?)
}

#[apply(export)]
fn cudaLibraryLoadFromFile(library: Out<Handle>, path: In<c_char>) -> Status {
    let driver = started(false)?;
    library.set(fetch(|new| driver.cuLibraryLoadFromFile(new, path, 0, 0, 0, 0, 0, 0))?)
}

#[apply(export)]
fn cudaLibraryGetKernel(kernel: Out<Handle>, library: Handle, name: usize) -> Status {
    let driver = started(false)?;
    kernel.set(fetch(|new| driver.cuLibraryGetKernel(new, library, name))?)
}

#[apply(export)]
fn cudaLibraryUnload(library: Handle) -> Status {
    started(false)?.cuLibraryUnload(library)
}
