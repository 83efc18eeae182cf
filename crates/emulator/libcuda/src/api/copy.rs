//! Copies and fills. The synchronous ones use the default stream and wait for it.

use super::stream::cuStreamSynchronize;
use crate::action::{Action, Block, Extent, Source, Transfer};
use crate::driver::Driver;
use crate::error::*;
use crate::ffi::{Address, Handle, In};
use crate::queue::submit;

/// `CUmemorytype`.
const HOST: u32 = 1;
const DEVICE: u32 = 2;
const UNIFIED: u32 = 4;

/// One side of a transfer, and the kind of memory that it must be.
type Side = (Block, u32);

/// The fields that say where one side of a 2D or 3D copy is.
#[repr(C)]
#[derive(Clone, Copy)]
struct Place {
    kind: u32,
    host: Address,
    device: Address,
    array: Handle,
}

#[repr(C)]
#[derive(Clone, Copy)]
struct Side2D {
    offset: [usize; 2],
    place: Place,
    pitch: usize,
}

#[repr(C)]
#[derive(Clone, Copy)]
struct Side3D {
    offset: [usize; 3],
    level: usize,
    place: Place,
    reserved: usize,
    pitch: usize,
    height: usize,
}

/// `CUDA_MEMCPY2D`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Copy2D {
    source: Side2D,
    target: Side2D,
    extent: [usize; 2],
}

/// `CUDA_MEMCPY3D`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Copy3D {
    source: Side3D,
    target: Side3D,
    extent: Extent,
}

impl Place {
    fn side(self, [x, y, z]: [usize; 3], pitch: usize, height: usize) -> Side {
        let base = if self.kind == HOST { self.host } else { self.device };
        let layer = pitch.wrapping_mul(height);
        let start = base.plus(x).plus(y.wrapping_mul(pitch)).plus(z.wrapping_mul(layer));
        (Block { start, pitch, layer }, self.kind)
    }
}

impl Copy3D {
    pub fn action(self, driver: &Driver) -> Result<Action> {
        let side = |s: Side3D| s.place.side(s.offset, s.pitch, s.height);
        copy_action(driver, side(self.target), side(self.source), self.extent)
    }
}

/// Checks one side, and returns whether it is pageable.
fn check(driver: &Driver, (block, kind): Side, extent: Extent) -> Result<bool> {
    require([HOST, DEVICE, UNIFIED].contains(&kind), NOT_SUPPORTED)?;
    let start = block.start.get();
    let span = block.span(extent).ok_or(INVALID_VALUE)?;
    require(start != 0 && (extent[1] <= 1 || extent[0] <= block.pitch), INVALID_VALUE)?;
    match driver.allocation_at(start) {
        Some((base, allocation)) => {
            require(span <= allocation.size - (start - base), INVALID_VALUE).map(|()| false)
        }
        None => require(kind != DEVICE, INVALID_VALUE).map(|()| true),
    }
}

fn copy_action(driver: &Driver, target: Side, source: Side, extent: Extent) -> Result<Action> {
    if extent.contains(&0) {
        return Ok(Action::Empty);
    }
    let pageable = check(driver, target, extent)? | check(driver, source, extent)?;
    Ok(Action::Transfer(Transfer {
        target: target.0,
        source: Source::Memory(source.0),
        extent,
        pageable,
    }))
}

fn copy(stream: Handle, target: (Address, u32), source: (Address, u32), bytes: usize) -> Status {
    let side = |(start, kind)| (Block::linear(start), kind);
    submit(stream, |driver, _| {
        Ok(vec![copy_action(driver, side(target), side(source), [bytes, 1, 1])?])
    })
}

fn fill(
    stream: Handle,
    start: Address,
    pitch: usize,
    pattern: &[u8],
    [count, height]: [usize; 2],
) -> Status {
    let size = pattern.len();
    let mut bytes = [0; 4];
    bytes[..size].copy_from_slice(pattern);
    let target = Block { start, pitch, layer: 0 };
    let extent = [count.saturating_mul(size), height, 1];
    submit(stream, |driver, _| {
        if extent.contains(&0) {
            return Ok(Vec::new());
        }
        require(start.get().is_multiple_of(size), INVALID_VALUE)?;
        let pageable = check(driver, (target, DEVICE), extent)?;
        Ok(vec![Action::Transfer(Transfer {
            target,
            source: Source::Pattern { bytes, size },
            extent,
            pageable,
        })])
    })
}

/// Defines a call on a stream, and its synchronous twin.
macro_rules! transfer {
    ($waiting:ident, $on_stream:ident, |$stream:ident, $($name:ident: $type:ty),*| $body:expr) => {
        pub extern "C" fn $on_stream<const PT: bool>($($name: $type,)* stream: Handle) -> Status {
            let $stream = stream.stream(PT);
            $body
        }

        pub extern "C" fn $waiting<const PT: bool>($($name: $type),*) -> Status {
            $on_stream::<PT>($($name,)* Handle::NULL)?;
            cuStreamSynchronize::<PT>(Handle::NULL)
        }
    };
}

transfer!(cuMemcpy, cuMemcpyAsync, |stream, to: Address, from: Address, bytes: usize| copy(
    stream,
    (to, UNIFIED),
    (from, UNIFIED),
    bytes
));
transfer!(
    cuMemcpyHtoD_v2,
    cuMemcpyHtoDAsync_v2,
    |stream, to: Address, from: Address, bytes: usize| copy(
        stream,
        (to, DEVICE),
        (from, HOST),
        bytes
    )
);
transfer!(
    cuMemcpyDtoH_v2,
    cuMemcpyDtoHAsync_v2,
    |stream, to: Address, from: Address, bytes: usize| copy(
        stream,
        (to, HOST),
        (from, DEVICE),
        bytes
    )
);
transfer!(
    cuMemcpyDtoD_v2,
    cuMemcpyDtoDAsync_v2,
    |stream, to: Address, from: Address, bytes: usize| copy(
        stream,
        (to, DEVICE),
        (from, DEVICE),
        bytes
    )
);
transfer!(cuMemcpy2D_v2, cuMemcpy2DAsync_v2, |stream, copy: In<Copy2D>| {
    let Copy2D { source, target, extent: [width, height] } = copy.get()?;
    let side = |s: Side2D| s.place.side([s.offset[0], s.offset[1], 0], s.pitch, 0);
    submit(stream, |driver, _| {
        Ok(vec![copy_action(driver, side(target), side(source), [width, height, 1])?])
    })
});
pub use cuMemcpy2D_v2 as cuMemcpy2DUnaligned_v2;
transfer!(cuMemcpy3D_v2, cuMemcpy3DAsync_v2, |stream, copy: In<Copy3D>| submit(
    stream,
    |driver, _| Ok(vec![copy.get()?.action(driver)?])
));
transfer!(cuMemsetD8_v2, cuMemsetD8Async, |stream, to: Address, value: u8, count: usize| fill(
    stream,
    to,
    0,
    &value.to_ne_bytes(),
    [count, 1]
));
transfer!(
    cuMemsetD2D8_v2,
    cuMemsetD2D8Async,
    |stream, to: Address, pitch: usize, value: u8, width: usize, height: usize| fill(
        stream,
        to,
        pitch,
        &value.to_ne_bytes(),
        [width, height]
    )
);
transfer!(cuMemsetD16_v2, cuMemsetD16Async, |stream, to: Address, value: u16, count: usize| fill(
    stream,
    to,
    0,
    &value.to_ne_bytes(),
    [count, 1]
));
transfer!(
    cuMemsetD2D16_v2,
    cuMemsetD2D16Async,
    |stream, to: Address, pitch: usize, value: u16, width: usize, height: usize| fill(
        stream,
        to,
        pitch,
        &value.to_ne_bytes(),
        [width, height]
    )
);
transfer!(cuMemsetD32_v2, cuMemsetD32Async, |stream, to: Address, value: u32, count: usize| fill(
    stream,
    to,
    0,
    &value.to_ne_bytes(),
    [count, 1]
));
transfer!(
    cuMemsetD2D32_v2,
    cuMemsetD2D32Async,
    |stream, to: Address, pitch: usize, value: u32, width: usize, height: usize| fill(
        stream,
        to,
        pitch,
        &value.to_ne_bytes(),
        [width, height]
    )
);
