//! Streams and their capture.

use super::context::{enter, enter_as, started};
use crate::apply;
use crate::error::*;
use crate::ffi::{Handle, In, Out};

#[apply(export)]
fn cudaStreamCreateWithPriority(stream: Out<Handle>, flags: u32, priority: i32) -> Status {
    enter()?.cuStreamCreateWithPriority(stream, flags, priority)
}

#[apply(export)]
fn cudaStreamCreateWithFlags(stream: Out<Handle>, flags: u32) -> Status {
    enter()?.cuStreamCreateWithPriority(stream, flags, 0)
}

#[apply(export)]
fn cudaStreamCreate(stream: Out<Handle>) -> Status {
    enter()?.cuStreamCreateWithPriority(stream, 0, 0)
}

#[apply(export)]
fn cudaStreamDestroy(stream: Handle) -> Status {
    enter()?.cuStreamDestroy(stream)
}

#[apply(export)]
#[per_thread]
fn cudaStreamSynchronize(per_thread: bool, stream: Handle) -> Status {
    enter_as(per_thread)?.cuStreamSynchronize(stream)
}

#[apply(export)]
#[per_thread]
fn cudaStreamQuery(per_thread: bool, stream: Handle) -> Status {
    enter_as(per_thread)?.cuStreamQuery(stream)
}

#[apply(export)]
#[per_thread]
fn cudaStreamWaitEvent(per_thread: bool, stream: Handle, event: Handle, flags: u32) -> Status {
    enter_as(per_thread)?.cuStreamWaitEvent(stream, event, flags)
}

#[apply(export)]
#[per_thread]
fn cudaStreamAddCallback(
    per_thread: bool,
    stream: Handle,
    function: usize,
    data: usize,
    flags: u32,
) -> Status {
    enter_as(per_thread)?.cuStreamAddCallback(stream, function, data, flags)
}

#[apply(export)]
#[per_thread]
fn cudaLaunchHostFunc(per_thread: bool, stream: Handle, function: usize, data: usize) -> Status {
    enter_as(per_thread)?.cuLaunchHostFunc(stream, function, data)
}

#[apply(export)]
#[per_thread]
fn cudaStreamGetFlags(per_thread: bool, stream: Handle, flags: Out<u32>) -> Status {
    enter_as(per_thread)?.cuStreamGetFlags(stream, flags)
}

#[apply(export)]
#[per_thread]
fn cudaStreamGetPriority(per_thread: bool, stream: Handle, priority: Out<i32>) -> Status {
    enter_as(per_thread)?.cuStreamGetPriority(stream, priority)
}

#[apply(export)]
#[per_thread]
fn cudaStreamGetId(per_thread: bool, stream: Handle, id: Out<u64>) -> Status {
    enter_as(per_thread)?.cuStreamGetId(stream, id)
}

#[apply(export)]
#[per_thread]
fn cudaStreamGetDevice(per_thread: bool, stream: Handle, device: Out<i32>) -> Status {
    enter_as(per_thread)?.cuStreamGetDevice(stream, device)
}

#[apply(export)]
#[per_thread]
fn cudaStreamGetAttribute(
    per_thread: bool,
    stream: Handle,
    attribute: u32,
    value: Out<u8>,
) -> Status {
    enter_as(per_thread)?.cuStreamGetAttribute(stream, attribute, value)
}

#[apply(export)]
#[per_thread]
fn cudaStreamSetAttribute(
    per_thread: bool,
    stream: Handle,
    attribute: u32,
    value: In<u8>,
) -> Status {
    enter_as(per_thread)?.cuStreamSetAttribute(stream, attribute, value)
}

#[apply(export)]
#[per_thread]
fn cudaStreamBeginCapture(per_thread: bool, stream: Handle, mode: u32) -> Status {
    enter_as(per_thread)?.cuStreamBeginCapture(stream, mode)
}

#[apply(export)]
#[per_thread]
fn cudaStreamEndCapture(per_thread: bool, stream: Handle, graph: Out<Handle>) -> Status {
    enter_as(per_thread)?.cuStreamEndCapture(stream, graph)
}

#[apply(export)]
#[per_thread]
fn cudaStreamIsCapturing(per_thread: bool, stream: Handle, status: Out<u32>) -> Status {
    enter_as(per_thread)?.cuStreamIsCapturing(stream, status)
}

#[apply(export)]
#[per_thread]
fn cudaStreamGetCaptureInfo_v2(
    per_thread: bool,
    stream: Handle,
    status: Out<u32>,
    id: Out<u64>,
    graph: Out<Handle>,
    nodes: Out<usize>,
    count: Out<usize>,
) -> Status {
    enter_as(per_thread)?.cuStreamGetCaptureInfo(stream, status, id, graph, nodes, count)
}

/// This form also tells of the edges to those nodes, of which there are none here.
#[apply(export)]
#[per_thread]
#[names(cudaStreamGetCaptureInfo_v3, cudaStreamGetCaptureInfo_cu13)]
fn capture_with_edges(
    per_thread: bool,
    stream: Handle,
    status: Out<u32>,
    id: Out<u64>,
    graph: Out<Handle>,
    nodes: Out<usize>,
    edges: Out<usize>,
    count: Out<usize>,
) -> Status {
    require(edges.is_null() || !nodes.is_null(), INVALID_VALUE)?;
    edges.offer(0);
    cudaStreamGetCaptureInfo_v2(per_thread, stream, status, id, graph, nodes, count)
}

#[apply(export)]
fn cudaThreadExchangeStreamCaptureMode(mode: Out<u32>) -> Status {
    let mut exchanged = mode.get()?;
    started(false)?.cuThreadExchangeStreamCaptureMode(&mut exchanged)?;
    mode.set(exchanged)
}
