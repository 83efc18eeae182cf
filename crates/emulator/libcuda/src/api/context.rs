//! Primary and created contexts.

use super::device;
use crate::driver::{self, is_primary, primary};
use crate::error::*;
use crate::ffi::{Handle, Out};

pub const GREATEST_PRIORITY: i32 = -5;

fn check_flags(flags: u32) -> Status {
    require(flags <= 0xff && (flags & 7).count_ones() <= 1, INVALID_VALUE)
}

/// Lets the context's work end, failed or not, and frees it.
fn destroy(context: Handle) -> Status {
    let work = driver::with(|driver| driver.context_work(context))?;
    work.points.iter().try_for_each(|point| point.wait(work.manner))?;
    driver::with(|driver| driver.remove_context(context))
}

fn pop() -> Result<Handle> {
    driver::with(|driver| {
        let popped = driver::pop()?;
        driver.note_current()?;
        Ok(popped)
    })
}

fn or_current(context: Handle) -> Handle {
    if context == Handle::NULL { driver::top() } else { context }
}

pub extern "C" fn cuDevicePrimaryCtxRetain(context: Out<Handle>, device: i32) -> Status {
    device::check(device)?;
    context.set(primary(device))?;
    driver::with(|driver| driver.retain_primary(device))
}

pub extern "C" fn cuDevicePrimaryCtxRelease_v2(device: i32) -> Status {
    device::check(device)?;
    let was_last = driver::with(|driver| {
        let users = &mut driver.device(device)?.primary_users;
        *users = users.checked_sub(1).ok_or(INVALID_CONTEXT)?;
        Ok(*users == 0)
    })?;
    if was_last { cuDevicePrimaryCtxReset_v2(device) } else { Ok(()) }
}
pub use cuDevicePrimaryCtxRelease_v2 as cuDevicePrimaryCtxRelease;

pub extern "C" fn cuDevicePrimaryCtxReset_v2(device: i32) -> Status {
    device::check(device)?;
    let active = driver::with(|driver| Ok(driver.contexts.contains_key(&primary(device))))?;
    if active { destroy(primary(device)) } else { Ok(()) }
}
pub use cuDevicePrimaryCtxReset_v2 as cuDevicePrimaryCtxReset;

pub extern "C" fn cuDevicePrimaryCtxSetFlags_v2(device: i32, flags: u32) -> Status {
    device::check(device).and(check_flags(flags))?;
    driver::with(|driver| {
        driver.device(device)?.primary_flags = flags;
        driver.contexts.entry(primary(device)).and_modify(|context| context.flags = flags);
        Ok(())
    })
}
pub use cuDevicePrimaryCtxSetFlags_v2 as cuDevicePrimaryCtxSetFlags;

pub extern "C" fn cuDevicePrimaryCtxGetState(
    device: i32,
    flags: Out<u32>,
    active: Out<i32>,
) -> Status {
    device::check(device)?;
    driver::with(|driver| {
        flags.set(driver.device(device)?.primary_flags)?;
        active.set(driver.contexts.contains_key(&primary(device)).into())
    })
}

pub extern "C" fn cuCtxCreate_v2(context: Out<Handle>, flags: u32, device: i32) -> Status {
    device::check(device).and(check_flags(flags))?;
    driver::with(|driver| {
        let handle = driver.new_handle();
        context.set(handle)?;
        driver.create_context(handle, flags, device)?;
        driver::push(handle)?;
        driver.note_current()
    })
}
pub use cuCtxCreate_v2 as cuCtxCreate;

pub extern "C" fn cuCtxCreate_v3(
    context: Out<Handle>,
    _affinities: usize,
    _count: i32,
    flags: u32,
    device: i32,
) -> Status {
    cuCtxCreate_v2(context, flags, device)
}

pub extern "C" fn cuCtxCreate_v4(
    context: Out<Handle>,
    _parameters: usize,
    flags: u32,
    device: i32,
) -> Status {
    cuCtxCreate_v2(context, flags, device)
}

pub extern "C" fn cuCtxDestroy_v2(context: Handle) -> Status {
    require(context != Handle::NULL, INVALID_VALUE)?;
    driver::with(|driver| require(!is_primary(driver.underlying(context)), INVALID_CONTEXT))?;
    destroy(context)?;
    if driver::top() == context { pop().map(drop) } else { Ok(()) }
}
pub use cuCtxDestroy_v2 as cuCtxDestroy;

pub extern "C" fn cuCtxPushCurrent_v2(context: Handle) -> Status {
    driver::with(|driver| {
        driver.context(context)?;
        driver.forbid_second_thread(context)?;
        driver::push(context)?;
        driver.note_current()
    })
}
pub use cuCtxPushCurrent_v2 as cuCtxPushCurrent;

pub extern "C" fn cuCtxPopCurrent_v2(context: Out<Handle>) -> Status {
    pop().map(|popped| context.offer(popped))
}
pub use cuCtxPopCurrent_v2 as cuCtxPopCurrent;

pub extern "C" fn cuCtxSetCurrent(context: Handle) -> Status {
    driver::with(|driver| {
        if context != Handle::NULL && !is_primary(context) {
            driver.context(context)?;
        }
        driver.forbid_second_thread(context)?;
        let _ = driver::pop();
        if context != Handle::NULL {
            driver::push(context)?;
        }
        driver.note_current()
    })
}

pub extern "C" fn cuCtxGetCurrent(context: Out<Handle>) -> Status {
    driver::with(|_| context.set(driver::top()))
}

pub extern "C" fn cuCtxGetDevice(device: Out<i32>) -> Status {
    cuCtxGetDevice_v2(device, Handle::NULL)
}

pub extern "C" fn cuCtxGetDevice_v2(device: Out<i32>, context: Handle) -> Status {
    driver::with(|driver| device.set(driver.context(or_current(context))?.device))
}

pub extern "C" fn cuCtxGetFlags(flags: Out<u32>) -> Status {
    driver::with(|driver| flags.set(driver.context(driver::top())?.flags))
}

pub extern "C" fn cuCtxSetFlags(flags: u32) -> Status {
    check_flags(flags)?;
    driver::with(|driver| driver.context(driver::top()).map(|context| context.flags = flags))
}

pub extern "C" fn cuCtxGetId(context: Handle, id: Out<u64>) -> Status {
    driver::with(|driver| id.set(driver.context(or_current(context))?.number.into()))
}

pub extern "C" fn cuCtxGetApiVersion(context: Handle, version: Out<u32>) -> Status {
    driver::with(|driver| driver.context(or_current(context)).and_then(|_| version.set(3020)))
}

pub extern "C" fn cuCtxGetLimit(value: Out<usize>, limit: u32) -> Status {
    driver::with(|driver| {
        value.set(
            *driver.context(driver::top())?.limits.get(limit as usize).ok_or(UNSUPPORTED_LIMIT)?,
        )
    })
}

pub extern "C" fn cuCtxSetLimit(limit: u32, value: usize) -> Status {
    driver::with(|driver| {
        *driver
            .context(driver::top())?
            .limits
            .get_mut(limit as usize)
            .ok_or(UNSUPPORTED_LIMIT)? = value;
        Ok(())
    })
}

pub extern "C" fn cuCtxGetStreamPriorityRange(least: Out<i32>, greatest: Out<i32>) -> Status {
    driver::with(|driver| driver.current())?;
    least.offer(0);
    greatest.offer(GREATEST_PRIORITY);
    Ok(())
}

pub extern "C" fn cuCtxSynchronize() -> Status {
    cuCtxSynchronize_v2(Handle::NULL)
}

pub extern "C" fn cuCtxSynchronize_v2(context: Handle) -> Status {
    let context = or_current(context);
    driver::with(|driver| {
        driver.forbid_captures_in(context).and_then(|()| driver.context_work(context))
    })?
    .finish()
}

// No profiler is attached, so these only need a context.
pub extern "C" fn cuProfilerStart() -> Status {
    driver::with(|driver| driver.current().map(drop))
}
pub use cuProfilerStart as cuProfilerStop;
