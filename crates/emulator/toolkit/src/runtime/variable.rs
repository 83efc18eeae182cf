//! Variables that are `__device__`, `__constant__` or `__managed__`. The driver reads no
//! code, so each is allocated here at its first use, and starts as zeros.

use super::context::{current_device, enter};
use super::copy::{
    DEFAULT_DIRECTION, DEVICE_TO_DEVICE, DEVICE_TO_HOST, HOST_TO_DEVICE, cudaMemcpy,
    cudaMemcpyAsync,
};
use super::errors::{INVALID_DIRECTION, INVALID_SYMBOL};
use super::memory::ATTACH_GLOBAL;
use crate::driver::{Driver, fetch};
use crate::error::*;
use crate::ffi::{Address, Handle, Out};
use crate::{Unused, apply};
use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

struct Variable {
    binary: Handle,
    size: usize,
    /// Where it is on each device that has used it.
    copies: BTreeMap<i32, Address>,
}

/// A managed variable, which the host reaches through a pointer.
struct Managed {
    binary: Handle,
    size: usize,
    pointer: Out<Address>,
}

struct Variables {
    /// By the address of each one's shadow on the host.
    on_device: BTreeMap<Handle, Variable>,
    /// Those that have no memory yet.
    managed: Vec<Managed>,
}

fn variables() -> MutexGuard<'static, Variables> {
    static ALL: Mutex<Variables> =
        Mutex::new(Variables { on_device: BTreeMap::new(), managed: Vec::new() });
    ALL.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn forget_binary(binary: Handle) {
    let mut all = variables();
    all.on_device.retain(|_, variable| variable.binary != binary);
    all.managed.retain(|variable| variable.binary != binary);
}

pub fn forget_device(device: i32) {
    for variable in variables().on_device.values_mut() {
        variable.copies.remove(&device);
    }
}

/// On a GPU a variable comes with its module, so its allocation must spoil no capture.
fn allocate(driver: &Driver, call: impl FnOnce(&mut Address) -> Status) -> Result<Address> {
    const RELAXED: u32 = 2;
    let mut mode = RELAXED;
    driver.cuThreadExchangeStreamCaptureMode(&mut mode)?;
    let address = fetch(call);
    driver.cuThreadExchangeStreamCaptureMode(&mut mode)?;
    address
}

/// Its address on the current device, and its size.
fn find(symbol: Handle) -> Result<(Address, usize)> {
    let driver = enter()?;
    let device = current_device(driver)?;
    let mut all = variables();
    let Variable { size, copies, .. } = all.on_device.get_mut(&symbol).ok_or(INVALID_SYMBOL)?;
    let address = match copies.get(&device) {
        Some(address) => *address,
        None => allocate(driver, |new| driver.cuMemAlloc(new, (*size).max(1)))?,
    };
    copies.insert(device, address);
    Ok((address, *size))
}

/// Where a copy starts in the variable. It goes the way of `usual`, or stays on the device.
fn part(
    symbol: Handle,
    bytes: usize,
    offset: usize,
    direction: u32,
    usual: u32,
) -> Result<Address> {
    let (start, size) = find(symbol)?;
    require([usual, DEVICE_TO_DEVICE, DEFAULT_DIRECTION].contains(&direction), INVALID_DIRECTION)?;
    require(offset.checked_add(bytes).is_some_and(|end| end <= size), INVALID_VALUE)?;
    Ok(start.plus(offset))
}

#[apply(export)]
fn __cudaRegisterVar(
    binary: Handle,
    shadow: Handle,
    _address: Unused,
    _name: Unused,
    _is_external: Unused,
    size: usize,
) {
    variables().on_device.insert(shadow, Variable { binary, size, copies: BTreeMap::new() });
}

#[apply(export)]
fn __cudaRegisterManagedVar(
    binary: Handle,
    pointer: Out<Address>,
    _address: Unused,
    _name: Unused,
    _is_external: Unused,
    size: usize,
) {
    variables().managed.push(Managed { binary, size, pointer });
}

/// nvcc's code calls this before the host uses a managed variable.
#[apply(export)]
fn __cudaInitModule(binary: Handle) -> bool {
    let provide = |driver: &Driver| {
        let mut all = variables();
        all.managed.extract_if(.., |variable| variable.binary == binary).try_for_each(|variable| {
            let managed = |new: &mut _| driver.cuMemAllocManaged(new, variable.size, ATTACH_GLOBAL);
            variable.pointer.set(allocate(driver, managed)?)
        })
    };
    enter().and_then(provide).is_ok()
}

#[apply(export)]
fn cudaGetSymbolAddress(address: Out<Address>, symbol: Handle) -> Status {
    address.set(find(symbol)?.0)
}

#[apply(export)]
fn cudaGetSymbolSize(size: Out<usize>, symbol: Handle) -> Status {
    size.set(find(symbol)?.1)
}

#[apply(export)]
#[per_thread]
fn cudaMemcpyToSymbol(
    per_thread: bool,
    symbol: Handle,
    from: Address,
    bytes: usize,
    offset: usize,
    direction: u32,
) -> Status {
    let to = part(symbol, bytes, offset, direction, HOST_TO_DEVICE)?;
    cudaMemcpy(per_thread, to, from, bytes, direction)
}

#[apply(export)]
#[per_thread]
fn cudaMemcpyFromSymbol(
    per_thread: bool,
    to: Address,
    symbol: Handle,
    bytes: usize,
    offset: usize,
    direction: u32,
) -> Status {
    let from = part(symbol, bytes, offset, direction, DEVICE_TO_HOST)?;
    cudaMemcpy(per_thread, to, from, bytes, direction)
}

#[apply(export)]
#[per_thread]
fn cudaMemcpyToSymbolAsync(
    per_thread: bool,
    symbol: Handle,
    from: Address,
    bytes: usize,
    offset: usize,
    direction: u32,
    stream: Handle,
) -> Status {
    let to = part(symbol, bytes, offset, direction, HOST_TO_DEVICE)?;
    cudaMemcpyAsync(per_thread, to, from, bytes, direction, stream)
}

#[apply(export)]
#[per_thread]
fn cudaMemcpyFromSymbolAsync(
    per_thread: bool,
    to: Address,
    symbol: Handle,
    bytes: usize,
    offset: usize,
    direction: u32,
    stream: Handle,
) -> Status {
    let from = part(symbol, bytes, offset, direction, DEVICE_TO_HOST)?;
    cudaMemcpyAsync(per_thread, to, from, bytes, direction, stream)
}
