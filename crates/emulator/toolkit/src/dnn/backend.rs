//! The calls of cuDNN's graph API.

use super::graph::{Descriptor, Value, kind};
use super::handle::launch;
use crate::apply;
use crate::error::*;
use crate::ffi::{Handle, In, Out};
use crate::objects::Objects;
use std::sync::Arc;

/// The `cudnnBackendAttributeType_t` of other descriptors.
const DESCRIPTOR: u32 = 15;

static DESCRIPTORS: Objects<Arc<Descriptor>> = Objects::new();

/// Of one item of a `cudnnBackendAttributeType_t`.
fn size_of_item(item_type: u32) -> usize {
    match item_type {
        // A boolean or a character.
        2 | 24 => 1,
        // A handle, a 64-bit integer, a double or a pointer.
        0 | 3 | 5 | 6 | DESCRIPTOR => 8,
        // A fraction.
        26 => 16,
        _ => 4,
    }
}

fn finalized(handle: Handle) -> Result<Arc<Descriptor>> {
    let descriptor = DESCRIPTORS.get(handle)?;
    require(descriptor.is_final, ILLEGAL_STATE).map(|()| descriptor)
}

fn handles(items: In<u8>, count: usize) -> Result<Vec<Handle>> {
    let bytes = items.all(count * size_of::<Handle>())?;
    Ok(bytes.as_chunks().0.iter().map(|bytes| Handle(usize::from_ne_bytes(*bytes))).collect())
}

#[apply(export)]
fn cudnnBackendCreateDescriptor(kind: u32, handle: Out<Handle>) -> Status {
    let descriptor = Descriptor { kind, is_final: false, attributes: Default::default() };
    DESCRIPTORS.create(handle, Arc::new(descriptor))
}

#[apply(export)]
fn cudnnBackendDestroyDescriptor(handle: Handle) -> Status {
    DESCRIPTORS.destroy(handle)
}

#[apply(export)]
fn cudnnBackendSetAttribute(
    handle: Handle,
    attribute: u32,
    item_type: u32,
    count: i64,
    items: In<u8>,
) -> Status {
    let count = usize::try_from(count).map_err(|_| INVALID_VALUE)?;
    let value = if item_type == DESCRIPTOR {
        Value::Descriptors(
            handles(items, count)?.into_iter().map(finalized).collect::<Result<_>>()?,
        )
    } else {
        Value::Plain(items.all(count * size_of_item(item_type))?)
    };
    DESCRIPTORS.with(handle, |descriptor| {
        require(!descriptor.is_final, NOT_INITIALIZED)?;
        Arc::make_mut(descriptor).attributes.insert(attribute, value);
        Ok(())
    })
}

#[apply(export)]
fn cudnnBackendFinalize(handle: Handle) -> Status {
    DESCRIPTORS.with(handle, |descriptor| Arc::make_mut(descriptor).finalize())
}

/// An attribute that was never set is an empty list. Descriptors are copied into those
/// that the caller has created.
#[apply(export)]
fn cudnnBackendGetAttribute(
    handle: Handle,
    attribute: u32,
    item_type: u32,
    room: i64,
    count: Out<i64>,
    items: Out<u8>,
) -> Status {
    let descriptor = finalized(handle)?;
    let room = usize::try_from(room).map_err(|_| INVALID_VALUE)?;
    let available = match descriptor.attributes.get(&attribute) {
        None => 0,
        Some(Value::Plain(bytes)) => {
            let size = size_of_item(item_type);
            items.set_all(0, &bytes[..bytes.len().min(room * size)])?;
            bytes.len() / size
        }
        Some(Value::Descriptors(all)) => {
            require(item_type == DESCRIPTOR, INVALID_VALUE)?;
            for (target, found) in handles(items.read(), room.min(all.len()))?.into_iter().zip(all)
            {
                DESCRIPTORS.with(target, |target| {
                    require(target.kind == found.kind, INVALID_VALUE)?;
                    *target = Arc::clone(found);
                    Ok(())
                })?;
            }
            all.len()
        }
    };
    // A caller without room asks how many there are.
    count.offer(if room == 0 { available } else { available.min(room) } as i64);
    Ok(())
}

#[apply(export)]
fn cudnnBackendExecute(handle: Handle, plan: Handle, data: Handle) -> Status {
    let plan = finalized(plan)?;
    require(plan.kind == kind::PLAN && finalized(data)?.kind == kind::VARIANT_PACK, INVALID_VALUE)?;
    launch(handle, plan.work()?)
}
