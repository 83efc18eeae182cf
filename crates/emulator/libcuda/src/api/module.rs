//! Modules, libraries and their kernels. A `CUkernel` is also a `CUfunction`.

use super::device::{self, MAX_THREADS_PER_BLOCK, SHARED_MEMORY, SHARED_MEMORY_ON_REQUEST};
use crate::action::Function;
use crate::delay;
use crate::driver::{self, Driver};
use crate::error::*;
use crate::ffi::{Handle, In, Out};
use crate::link::model;
use std::collections::BTreeMap;
use std::ffi::{OsStr, c_char};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

const LAST_ATTRIBUTE: i32 = 17;
const DYNAMIC_SHARED_MEMORY: i32 = 8;
const LAZY_LOADING: u32 = 2;

fn load(handle: Out<Handle>, image: In<c_char>, in_context: bool) -> Status {
    driver::with(|driver| {
        require(!image.is_null(), INVALID_VALUE)?;
        let context = in_context.then(|| driver.current()).transpose()?;
        let module = driver.new_handle();
        handle.set(module)?;
        driver.modules.insert(module, context);
        Ok(())
    })
}

fn check_file(path: In<c_char>) -> Status {
    require(Path::new(OsStr::from_bytes(path.text()?.to_bytes())).is_file(), FILE_NOT_FOUND)
}

pub fn function(driver: &mut Driver, handle: Handle) -> Result<&mut Function> {
    driver.functions.get_mut(&handle).ok_or(INVALID_HANDLE)
}

/// The most that a launch may ask for.
pub fn dynamic_shared_memory(function: &Function) -> i32 {
    *function.attributes.get(&DYNAMIC_SHARED_MEMORY).unwrap_or(&SHARED_MEMORY)
}

pub extern "C" fn cuModuleLoad(module: Out<Handle>, path: In<c_char>) -> Status {
    check_file(path).and_then(|()| load(module, path, true))
}

// The longer forms add options for the compiler, which do not matter here.
pub extern "C" fn cuModuleLoadData(module: Out<Handle>, image: In<c_char>) -> Status {
    load(module, image, true)
}
pub use cuModuleLoadData as cuModuleLoadDataEx;
pub use cuModuleLoadData as cuModuleLoadFatBinary;

pub extern "C" fn cuLibraryLoadData(library: Out<Handle>, image: In<c_char>) -> Status {
    load(library, image, false)
}

pub extern "C" fn cuLibraryLoadFromFile(library: Out<Handle>, path: In<c_char>) -> Status {
    check_file(path).and_then(|()| load(library, path, false))
}

pub extern "C" fn cuLibraryGetModule(module: Out<Handle>, library: Handle) -> Status {
    driver::with(|driver| {
        driver.current()?;
        require(driver.modules.contains_key(&library), INVALID_HANDLE)?;
        module.set(library)
    })
}

pub extern "C" fn cuModuleUnload(module: Handle) -> Status {
    driver::with(|driver| {
        driver.modules.remove(&module).ok_or(INVALID_HANDLE)?;
        driver.functions.retain(|_, function| function.module != module);
        Ok(())
    })?;
    delay::pay_for_unload()
}
pub use cuModuleUnload as cuLibraryUnload;

pub extern "C" fn cuModuleGetLoadingMode(mode: Out<u32>) -> Status {
    mode.set(LAZY_LOADING)
}

pub extern "C" fn cuModuleGetFunction(
    handle: Out<Handle>,
    module: Handle,
    name: In<c_char>,
) -> Status {
    let name = name.text()?;
    driver::with(|driver| {
        require(driver.modules.contains_key(&module), INVALID_HANDLE)?;
        if let Some((known, _)) =
            driver.functions.iter().find(|(_, f)| f.module == module && *f.name == *name)
        {
            return handle.set(*known);
        }
        let new = driver.new_handle();
        driver
            .functions
            .insert(new, Function { module, name: name.into(), attributes: BTreeMap::new() });
        handle.set(new)
    })
}
pub use cuModuleGetFunction as cuLibraryGetKernel;

pub extern "C" fn cuKernelGetFunction(handle: Out<Handle>, kernel: Handle) -> Status {
    driver::with(|driver| function(driver, kernel).and_then(|_| handle.set(kernel)))
}

pub extern "C" fn cuFuncGetModule(module: Out<Handle>, handle: Handle) -> Status {
    driver::with(|driver| module.set(function(driver, handle)?.module))
}
pub use cuFuncGetModule as cuKernelGetLibrary;

pub extern "C" fn cuFuncGetName(name: Out<*const c_char>, handle: Handle) -> Status {
    driver::with(|driver| name.set(function(driver, handle)?.name.as_ptr()))
}
pub use cuFuncGetName as cuKernelGetName;

pub extern "C" fn cuFuncGetAttribute(value: Out<i32>, number: i32, handle: Handle) -> Status {
    let default = match number {
        0 => MAX_THREADS_PER_BLOCK,
        4 => 32,                                     // registers
        5 | 6 => model().major * 10 + model().minor, // PTX and binary version
        DYNAMIC_SHARED_MEMORY => SHARED_MEMORY,
        9 => -1, // no preferred carveout
        _ if (0..=LAST_ATTRIBUTE).contains(&number) => 0,
        _ => return Err(INVALID_VALUE),
    };
    driver::with(|driver| {
        value.set(*function(driver, handle)?.attributes.get(&number).unwrap_or(&default))
    })
}

pub extern "C" fn cuKernelGetAttribute(
    value: Out<i32>,
    number: i32,
    kernel: Handle,
    device: i32,
) -> Status {
    device::check(device).and_then(|()| cuFuncGetAttribute(value, number, kernel))
}

pub extern "C" fn cuFuncSetAttribute(handle: Handle, number: i32, value: i32) -> Status {
    require(matches!(number, 8 | 9 | 11..=LAST_ATTRIBUTE), INVALID_VALUE)?;
    require(number != DYNAMIC_SHARED_MEMORY || value <= SHARED_MEMORY_ON_REQUEST, INVALID_VALUE)?;
    driver::with(|driver| {
        function(driver, handle)?.attributes.insert(number, value);
        Ok(())
    })
}

pub extern "C" fn cuKernelSetAttribute(
    number: i32,
    value: i32,
    kernel: Handle,
    device: i32,
) -> Status {
    device::check(device).and_then(|()| cuFuncSetAttribute(kernel, number, value))
}

// A cache configuration is only a preference.
pub extern "C" fn cuFuncSetCacheConfig(handle: Handle, configuration: u32) -> Status {
    require(configuration <= 3, INVALID_VALUE)?;
    driver::with(|driver| function(driver, handle).map(drop))
}
pub use cuFuncSetCacheConfig as cuKernelSetCacheConfig;

pub extern "C" fn cuOccupancyMaxActiveBlocksPerMultiprocessor(
    blocks: Out<i32>,
    handle: Handle,
    block_size: i32,
    shared: usize,
) -> Status {
    require(block_size > 0, INVALID_VALUE)?;
    driver::with(|driver| function(driver, handle).map(drop))?;
    let by_memory = (164 << 10) / shared.saturating_add(1024);
    blocks.set((1536 / block_size).min(by_memory as i32).min(16))
}

pub extern "C" fn cuOccupancyMaxActiveBlocksPerMultiprocessorWithFlags(
    blocks: Out<i32>,
    handle: Handle,
    block_size: i32,
    shared: usize,
    _flags: u32,
) -> Status {
    cuOccupancyMaxActiveBlocksPerMultiprocessor(blocks, handle, block_size, shared)
}
