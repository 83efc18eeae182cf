//! Streams and their capture.

use super::context::GREATEST_PRIORITY;
use crate::capture::{RELAXED, THREAD_MODE};
use crate::delay;
use crate::driver::{self, Event, Mark};
use crate::error::*;
use crate::ffi::{Handle, In, Out};
use crate::link::{CONTROL, model};
use crate::queue::{NON_BLOCKING, Stream};
use gpuprio_emulator_wire::Op;

const WAIT_EXTERNAL: u32 = 1;
const PRIORITY_ATTRIBUTE: u32 = 8;

fn inspect<T>(stream: Handle, read: impl FnOnce(&Stream) -> T) -> Result<T> {
    driver::with(|driver| driver.stream(stream).map(|stream| read(&driver.streams[&stream])))
}

pub extern "C" fn cuStreamCreate(stream: Out<Handle>, flags: u32) -> Status {
    cuStreamCreateWithPriority(stream, flags, 0)
}

pub extern "C" fn cuStreamCreateWithPriority(
    stream: Out<Handle>,
    flags: u32,
    priority: i32,
) -> Status {
    driver::with(|driver| {
        let context = driver.current()?;
        require(flags <= NON_BLOCKING && !stream.is_null(), INVALID_VALUE)?;
        let priority = priority.clamp(GREATEST_PRIORITY, 0);
        stream.set(match driver.green_behind(driver::top()) {
            Some(green) => driver.create_green_stream(green, flags, priority)?,
            None => driver.create_stream(context, flags, priority)?,
        })
    })
}

pub extern "C" fn cuStreamDestroy_v2(stream: Handle) -> Status {
    require(stream > Handle::PER_THREAD, INVALID_HANDLE)?;
    driver::with(|driver| {
        if driver.detached_streams.remove(&stream) {
            return Ok(());
        }
        let stream = driver.stream(stream)?;
        let tsg = driver.context(driver.streams[&stream].context)?.number;
        driver.link.send(tsg, CONTROL, Op::Unbind)?;
        driver.remove_stream(stream)
    })
}
pub use cuStreamDestroy_v2 as cuStreamDestroy;

pub extern "C" fn cuStreamSynchronize<const PT: bool>(stream: Handle) -> Status {
    driver::with(|driver| driver.stream_work(stream.stream(PT)))?.finish()
}

pub extern "C" fn cuStreamQuery<const PT: bool>(stream: Handle) -> Status {
    delay::wait_for_long_calls()?;
    driver::with(|driver| driver.stream_work(stream.stream(PT))?.poll(driver))
}

pub extern "C" fn cuStreamWaitEvent<const PT: bool>(
    stream: Handle,
    event: Handle,
    flags: u32,
) -> Status {
    require(flags <= WAIT_EXTERNAL, INVALID_VALUE)?;
    driver::with(|driver| {
        let stream = driver.stream_for_work(stream.stream(PT))?;
        let Event { ref mark, shared, .. } = *driver.event(event)?;
        match (mark.clone(), shared, driver.live_position(stream)?) {
            (Mark::Captured(position), ..) => driver.join_capture(stream, position),
            (_, Some(shared), None) => {
                driver.send_shared(stream, Op::AfterShared(shared.id)).map(drop)
            }
            (Mark::Recorded { point, .. }, None, None) => {
                driver.send(stream, point.after()).map(drop)
            }
            (Mark::Recorded { .. }, _, Some(own)) | (_, Some(_), Some(own))
                if flags != WAIT_EXTERNAL =>
            {
                Err(driver.spoil([own.capture], CAPTURE_ISOLATION))
            }
            _ => Ok(()),
        }
    })
}

pub extern "C" fn cuStreamGetFlags<const PT: bool>(stream: Handle, flags: Out<u32>) -> Status {
    flags.set(inspect(stream.stream(PT), |stream| stream.flags)?)
}

pub extern "C" fn cuStreamGetPriority<const PT: bool>(
    stream: Handle,
    priority: Out<i32>,
) -> Status {
    priority.set(inspect(stream.stream(PT), |stream| stream.priority)?)
}

/// A stream's priority is an attribute from CUDA 12 on. No other one is emulated.
fn require_priority_attribute(attribute: u32) -> Status {
    require(attribute == PRIORITY_ATTRIBUTE, NOT_SUPPORTED)?;
    require(model().driver_version >= 12000, INVALID_VALUE)
}

pub extern "C" fn cuStreamGetAttribute<const PT: bool>(
    stream: Handle,
    attribute: u32,
    value: Out<i32>,
) -> Status {
    require_priority_attribute(attribute)?;
    cuStreamGetPriority::<PT>(stream, value)
}

pub extern "C" fn cuStreamSetAttribute<const PT: bool>(
    stream: Handle,
    attribute: u32,
    value: In<i32>,
) -> Status {
    require_priority_attribute(attribute)?;
    require(stream.stream(PT) > Handle::PER_THREAD, INVALID_HANDLE)?;
    let priority = value.get()?.clamp(GREATEST_PRIORITY, 0);
    driver::with(|driver| {
        let handle = driver.stream(stream)?;
        let stream = driver.streams.get_mut(&handle).ok_or(INVALID_HANDLE)?;
        stream.priority = priority;
        driver.link.set_priority(stream.lane, priority);
        Ok(())
    })
}

pub extern "C" fn cuStreamGetId<const PT: bool>(stream: Handle, id: Out<u64>) -> Status {
    id.set(driver::with(|driver| driver.stream(stream.stream(PT)))?.0 as u64)
}

pub extern "C" fn cuStreamGetDevice<const PT: bool>(stream: Handle, device: Out<i32>) -> Status {
    let context = inspect(stream.stream(PT), |stream| stream.context)?;
    driver::with(|driver| device.set(driver.context(context)?.device))
}

pub extern "C" fn cuStreamGetCtx<const PT: bool>(stream: Handle, context: Out<Handle>) -> Status {
    driver::with(|driver| {
        let handle = driver.stream(stream.stream(PT))?;
        let stream = &driver.streams[&handle];
        require(!stream.hides_context, NOT_SUPPORTED)?;
        context.set(stream.green.map_or(stream.context, |green| driver.greens[&green].as_context))
    })
}

pub extern "C" fn cuStreamGetCtx_v2<const PT: bool>(
    stream: Handle,
    context: Out<Handle>,
    green: Out<Handle>,
) -> Status {
    inspect(stream.stream(PT), |stream| {
        context.offer(stream.context);
        green.offer(stream.green.unwrap_or(Handle::NULL));
    })
}

pub extern "C" fn cuStreamBeginCapture<const PT: bool>(stream: Handle) -> Status {
    cuStreamBeginCapture_v2::<PT>(stream, crate::capture::GLOBAL)
}

pub extern "C" fn cuStreamBeginCapture_v2<const PT: bool>(stream: Handle, mode: u32) -> Status {
    driver::with(|driver| driver.begin_capture(stream.stream(PT), mode))
}

pub extern "C" fn cuStreamEndCapture<const PT: bool>(stream: Handle, graph: Out<Handle>) -> Status {
    graph.offer(Handle::NULL);
    graph.set(driver::with(|driver| driver.end_capture(stream.stream(PT)))?)
}

/// The capture status, and the graph being built.
fn capture_of(stream: Handle) -> Result<(u32, Handle)> {
    driver::with(|driver| {
        let stream = driver.stream(stream)?;
        require(driver.implicit_captures(stream).is_empty(), CAPTURE_IMPLICIT)?;
        let capture = driver.streams[&stream].capture.as_ref().map(|position| position.capture);
        Ok(capture
            .map_or((0, Handle::NULL), |c| (1 + u32::from(driver.captures[&c].invalidated), c)))
    })
}

pub extern "C" fn cuStreamIsCapturing<const PT: bool>(stream: Handle, status: Out<u32>) -> Status {
    status.set(capture_of(stream.stream(PT))?.0)
}

pub extern "C" fn cuStreamGetCaptureInfo<const PT: bool>(
    stream: Handle,
    status: Out<u32>,
    id: Out<u64>,
) -> Status {
    let (state, capture) = capture_of(stream.stream(PT))?;
    id.offer(capture.0 as u64);
    status.set(state)
}

// A graph's nodes run in order here, so no dependency needs to be named.
pub extern "C" fn cuStreamGetCaptureInfo_v2<const PT: bool>(
    stream: Handle,
    status: Out<u32>,
    id: Out<u64>,
    graph: Out<Handle>,
    dependencies: Out<usize>,
    count: Out<usize>,
) -> Status {
    graph.offer(capture_of(stream.stream(PT))?.1);
    dependencies.offer(0);
    count.offer(0);
    cuStreamGetCaptureInfo::<PT>(stream, status, id)
}

pub extern "C" fn cuStreamGetCaptureInfo_v3<const PT: bool>(
    stream: Handle,
    status: Out<u32>,
    id: Out<u64>,
    graph: Out<Handle>,
    dependencies: Out<usize>,
    edges: Out<usize>,
    count: Out<usize>,
) -> Status {
    edges.offer(0);
    cuStreamGetCaptureInfo_v2::<PT>(stream, status, id, graph, dependencies, count)
}

pub extern "C" fn cuThreadExchangeStreamCaptureMode(mode: Out<u32>) -> Status {
    let wanted = mode.get()?;
    require(wanted <= RELAXED, INVALID_VALUE)?;
    mode.set(THREAD_MODE.replace(wanted))
}
