//! Sets of multiprocessors, from which green contexts are made.

use super::device::{self, MULTIPROCESSORS};
use crate::driver;
use crate::error::*;
use crate::ffi::{Handle, In, Out};
use crate::link::model;

const TYPE_INVALID: u32 = 0;
const TYPE_SM: u32 = 1;
const IGNORE_COSCHEDULING: u32 = 1;
const MAX_CLUSTER_SIZE: u32 = 2;

/// `CUdevResource`. The headers leave the 92 bytes after its type to the driver.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Resource {
    kind: u32,
    /// The number of the split that made it, or zero.
    split: u32,
    internal: [u32; 22],
    count: u32,
    least_group: u32,
    alignment: u32,
    rest: [u32; 9],
}

/// The least size of a group, and what its size is a multiple of.
fn granularity(flags: u32) -> (u32, u32) {
    match model().major {
        ..=6 => (1, 1),
        7 => (2, 2),
        _ if flags & IGNORE_COSCHEDULING != 0 => (2, 2),
        8 => (4, 2),
        _ => (8, 8),
    }
}

impl Resource {
    fn new(count: u32, split: u32) -> Self {
        let kind = if count == 0 { TYPE_INVALID } else { TYPE_SM };
        let (least_group, alignment) = granularity(0);
        Self { kind, split, internal: [0; 22], count, least_group, alignment, rest: [0; 9] }
    }
}

fn describe(resource: Out<Resource>, kind: u32, count: u32) -> Status {
    require(kind == TYPE_SM, INVALID_RESOURCE_TYPE)?;
    resource.set(Resource::new(count, 0))
}

pub extern "C" fn cuDeviceGetDevResource(
    device: i32,
    resource: Out<Resource>,
    kind: u32,
) -> Status {
    device::check(device)?;
    describe(resource, kind, MULTIPROCESSORS)
}

pub extern "C" fn cuCtxGetDevResource(
    context: Handle,
    resource: Out<Resource>,
    kind: u32,
) -> Status {
    driver::with(|driver| {
        driver.context(context)?;
        let green = driver.green_behind(context).map(|green| &driver.greens[&green]);
        describe(resource, kind, green.map_or(MULTIPROCESSORS, |green| green.multiprocessors))
    })
}

pub extern "C" fn cuGreenCtxGetDevResource(
    green: Handle,
    resource: Out<Resource>,
    kind: u32,
) -> Status {
    driver::with(|driver| describe(resource, kind, driver.green(green)?.multiprocessors))
}

pub extern "C" fn cuDevSmResourceSplitByCount(
    groups: Out<Resource>,
    group_count: Out<u32>,
    input: In<Resource>,
    remainder: Out<Resource>,
    flags: u32,
    wanted_size: u32,
) -> Status {
    let split = driver::with(|driver| Ok(driver.new_handle().0 as u32))?;
    let input = input.get()?;
    require(input.kind == TYPE_SM, INVALID_RESOURCE_TYPE)?;
    require(input.split == 0, INVALID_RESOURCE_CONFIGURATION)?;
    require(flags <= MAX_CLUSTER_SIZE, INVALID_VALUE)?;
    require(wanted_size <= input.count && input.count <= MULTIPROCESSORS, INVALID_VALUE)?;
    let (least, alignment) = granularity(flags);
    let size = wanted_size.max(least).next_multiple_of(alignment);
    let possible = input.count / size;
    require(possible > 0, INVALID_RESOURCE_CONFIGURATION)?;
    if groups.is_null() {
        return group_count.set(possible);
    }
    let made = group_count.get()?.min(possible);
    for index in 0..made as usize {
        groups.set_at(index, Resource::new(size, split))?;
    }
    remainder.offer(Resource::new(input.count - made * size, split));
    group_count.set(made)
}

pub extern "C" fn cuDevResourceGenerateDesc(
    descriptor: Out<Handle>,
    resources: In<Resource>,
    count: u32,
) -> Status {
    require(count > 0, INVALID_VALUE)?;
    let split = resources.get()?.split;
    require(count == 1 || split != 0, INVALID_RESOURCE_CONFIGURATION)?;
    let mut total = 0u32;
    for index in 0..count as usize {
        let resource = resources.at(index)?;
        require(resource.kind == TYPE_SM, INVALID_RESOURCE_TYPE)?;
        require(resource.split == split, INVALID_RESOURCE_CONFIGURATION)?;
        total = total.saturating_add(resource.count);
    }
    require(total <= MULTIPROCESSORS, INVALID_RESOURCE_CONFIGURATION)?;
    driver::with(|driver| {
        let handle = driver.new_handle();
        descriptor.set(handle)?;
        driver.descriptors.insert(handle, total);
        Ok(())
    })
}
