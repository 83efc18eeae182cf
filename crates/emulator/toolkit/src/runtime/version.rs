//! The versions of the runtime and the driver, and the driver's entry points.

use super::context::started;
use crate::apply;
use crate::driver::{self, Driver, INSUFFICIENT_DRIVER, LEGACY_FLAG, PER_THREAD_FLAG, fetch};
use crate::error::*;
use crate::ffi::{In, Out};
use std::ffi::c_char;
use std::sync::atomic::{AtomicI32, Ordering};

/// The versions of the headers that the tables follow.
const CUDA_12: i32 = 12090;
const CUDA_13: i32 = 13050;

/// Of the runtimes that the process has loaded.
static NEWEST: AtomicI32 = AtomicI32::new(CUDA_12);

/// The constructor of `libcudart.so.13`.
#[apply(export)]
fn load_cu13() {
    NEWEST.store(CUDA_13, Ordering::Relaxed);
}

pub fn newest_version() -> i32 {
    NEWEST.load(Ordering::Relaxed)
}

fn of_driver(driver: &Driver) -> Result<i32> {
    fetch(|version| driver.cuDriverGetVersion(version))
}

/// A runtime needs a driver of its own major version, or of a later one.
pub fn check(driver: &Driver) -> Status {
    let major = newest_version() / 1000;
    require(of_driver(driver)? / 1000 >= major, INSUFFICIENT_DRIVER)
}

#[apply(export)]
#[names(cudaRuntimeGetVersion_cu12 = CUDA_12, cudaRuntimeGetVersion_cu13 = CUDA_13)]
fn runtime_version(own: i32, version: Out<i32>) -> Status {
    version.set(own)
}

/// Without a driver, its version is zero.
#[apply(export)]
fn cudaDriverGetVersion(version: Out<i32>) -> Status {
    version.set(driver::functions(false).and_then(of_driver).unwrap_or(0))
}

#[apply(export)]
#[per_thread]
fn cudaGetDriverEntryPointByVersion(
    per_thread: bool,
    name: In<c_char>,
    function: Out<usize>,
    version: i32,
    flags: u64,
    result: Out<u32>,
) -> Status {
    let default = if per_thread { PER_THREAD_FLAG } else { LEGACY_FLAG };
    let flags = if flags == 0 { default } else { flags };
    started(false)?.cuGetProcAddress(name, function, version, flags, result)
}

#[apply(export)]
#[per_thread]
fn cudaGetDriverEntryPoint(
    per_thread: bool,
    name: In<c_char>,
    function: Out<usize>,
    flags: u64,
    result: Out<u32>,
) -> Status {
    let version = of_driver(started(false)?)?.min(newest_version());
    cudaGetDriverEntryPointByVersion(per_thread, name, function, version, flags, result)
}
