//! What the runtime does by itself: it starts the driver, and gives a thread without a
//! context the primary one of its device.

use super::{variable, version};
use crate::driver::{self, Driver, fetch};
use crate::error::*;
use crate::ffi::Handle;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, OnceLock, PoisonError};

/// The emulator has no more.
const MOST_DEVICES: usize = 16;

/// A device's primary context.
struct Primary {
    /// Zero until its first use. It stays the same when the device is reset.
    handle: AtomicUsize,
    is_retained: AtomicBool,
}

static PRIMARIES: [Primary; MOST_DEVICES] =
    [const { Primary { handle: AtomicUsize::new(0), is_retained: AtomicBool::new(false) } };
        MOST_DEVICES];
/// Held while one of them is retained or reset.
static CHANGE: Mutex<()> = Mutex::new(());
static START: OnceLock<Status> = OnceLock::new();

/// The driver, for a call that needs no context.
pub fn started(per_thread: bool) -> Result<&'static Driver> {
    let driver = driver::functions(per_thread)?;
    (*START.get_or_init(|| version::check(driver).and_then(|()| driver.cuInit(0))))?;
    Ok(driver)
}

/// Whether the runtime was started in the parent of this process.
pub fn is_forked_child() -> bool {
    START.get() == Some(&Ok(())) && started(false).and_then(current_context) == Err(NOT_INITIALIZED)
}

/// The driver, with a context that is current to the calling thread.
pub fn enter() -> Result<&'static Driver> {
    enter_as(false)
}

/// The same for a call that may have been compiled for the per-thread default stream.
pub fn enter_as(per_thread: bool) -> Result<&'static Driver> {
    let driver = started(per_thread)?;
    let current = current_context(driver)?;
    match owner_of(current) {
        Some(device) if !primary(device)?.is_retained.load(Acquire) => select(driver, device)?,
        None if current == Handle::NULL => select(driver, 0)?,
        _ => {}
    }
    Ok(driver)
}

fn current_context(driver: &Driver) -> Result<Handle> {
    fetch(|context| driver.cuCtxGetCurrent(context))
}

fn primary(device: i32) -> Result<&'static Primary> {
    PRIMARIES.get(device as usize).ok_or(INVALID_DEVICE)
}

/// The device whose primary context this is, if the runtime has used that.
fn owner_of(context: Handle) -> Option<i32> {
    if context == Handle::NULL {
        return None;
    }
    let index = PRIMARIES.iter().position(|primary| primary.handle.load(Acquire) == context.0)?;
    Some(index as i32)
}

/// The calling thread's device. This makes no context.
pub fn current_device(driver: &Driver) -> Result<i32> {
    let current = current_context(driver)?;
    match owner_of(current) {
        Some(device) => Ok(device),
        None if current == Handle::NULL => Ok(0),
        None => fetch(|device| driver.cuCtxGetDevice(device)),
    }
}

/// The runtime holds one reference to each primary context that it has used.
pub fn retain(driver: &Driver, device: i32) -> Result<Handle> {
    // A forked child fails here, before it would wait for its parent's lock.
    current_context(driver)?;
    let primary = primary(device)?;
    let _change = CHANGE.lock().unwrap_or_else(PoisonError::into_inner);
    if !primary.is_retained.load(Acquire) {
        let context = fetch(|context| driver.cuDevicePrimaryCtxRetain(context, device))?;
        primary.handle.store(context.0, Release);
        primary.is_retained.store(true, Release);
    }
    Ok(Handle(primary.handle.load(Acquire)))
}

pub fn select(driver: &Driver, device: i32) -> Status {
    driver.cuCtxSetCurrent(retain(driver, device)?)
}

/// Destroys all that the device's primary context has. The next call makes it anew.
pub fn reset(driver: &Driver, device: i32) -> Status {
    let _change = CHANGE.lock().unwrap_or_else(PoisonError::into_inner);
    driver.cuDevicePrimaryCtxReset(device)?;
    variable::forget_device(device);
    if primary(device)?.is_retained.swap(false, Release) {
        driver.cuDevicePrimaryCtxRelease(device)?;
    }
    Ok(())
}
