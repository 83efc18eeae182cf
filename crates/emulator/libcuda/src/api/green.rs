//! Green contexts.

use super::context::{GREATEST_PRIORITY, cuDevicePrimaryCtxRelease_v2};
use super::device;
use crate::driver;
use crate::error::*;
use crate::ffi::{Handle, Out};
use crate::green::{GreenContext, has_old_rules};
use crate::queue::NON_BLOCKING;

const DEFAULT_STREAM: u32 = 1;

pub extern "C" fn cuGreenCtxCreate(
    green: Out<Handle>,
    descriptor: Handle,
    device: i32,
    flags: u32,
) -> Status {
    device::check(device)?;
    require(flags == DEFAULT_STREAM || (flags == 0 && !has_old_rules()), INVALID_VALUE)?;
    driver::with(|driver| {
        let multiprocessors = *driver.descriptors.get(&descriptor).ok_or(INVALID_VALUE)?;
        let handle = driver.new_handle();
        green.set(handle)?;
        driver.retain_primary(device)?;
        let state = GreenContext {
            device,
            as_context: driver.new_handle(),
            multiprocessors,
            legacy_stream: None,
            thread: None,
            orphans: Vec::new(),
        };
        driver.greens.insert(handle, state);
        Ok(())
    })
}

pub extern "C" fn cuGreenCtxDestroy(green: Handle) -> Status {
    let device = driver::with(|driver| Ok(driver.green(green)?.device))?;
    driver::with(|driver| driver.remove_green(green))?;
    cuDevicePrimaryCtxRelease_v2(device)
}

pub extern "C" fn cuCtxFromGreenCtx(context: Out<Handle>, green: Handle) -> Status {
    driver::with(|driver| context.set(driver.green(green)?.as_context))
}

pub extern "C" fn cuGreenCtxStreamCreate(
    stream: Out<Handle>,
    green: Handle,
    flags: u32,
    priority: i32,
) -> Status {
    require(flags == NON_BLOCKING && !stream.is_null(), INVALID_VALUE)?;
    driver::with(|driver| {
        let handle =
            driver.create_green_stream(green, flags, priority.clamp(GREATEST_PRIORITY, 0))?;
        driver.streams.entry(handle).and_modify(|stream| stream.hides_context = has_old_rules());
        stream.set(handle)
    })
}

pub extern "C" fn cuStreamGetGreenCtx(stream: Handle, green: Out<Handle>) -> Status {
    driver::with(|driver| {
        let stream = driver.stream(stream.stream(false))?;
        green.set(driver.streams[&stream].green.unwrap_or(Handle::NULL))
    })
}
