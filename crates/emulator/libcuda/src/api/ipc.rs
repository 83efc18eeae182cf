//! Handles that carry an event to another process.

use super::event::DISABLE_TIMING;
use crate::driver::{self, Event, Mark};
use crate::error::*;
use crate::ffi::{Handle, IpcEventHandle, Out};
use crate::shared_event::SharedEvent;

const MAGIC: [u8; 8] = *b"emuevent";

pub extern "C" fn cuIpcGetEventHandle(handle: Out<IpcEventHandle>, event: Handle) -> Status {
    driver::with(|driver| {
        let own = driver.event(event)?.shared.filter(|shared| !shared.is_imported);
        let id = own.ok_or(INVALID_HANDLE)?.id.to_ne_bytes();
        handle.set(IpcEventHandle { magic: MAGIC, id, unused: [0; 48] })
    })
}

pub extern "C" fn cuIpcOpenEventHandle(event: Out<Handle>, handle: IpcEventHandle) -> Status {
    driver::with(|driver| {
        let context = driver.current()?;
        require(handle.magic == MAGIC, INVALID_HANDLE)?;
        let id = u64::from_ne_bytes(handle.id);
        let mut known = driver.events.values().filter_map(|event| event.shared);
        let is_own = known.any(|shared| shared.id == id && !shared.is_imported);
        require(!is_own, INVALID_CONTEXT)?;
        let new = driver.new_handle();
        event.set(new)?;
        let shared = Some(SharedEvent::imported(id));
        driver
            .events
            .insert(new, Event { context, flags: DISABLE_TIMING, mark: Mark::Unrecorded, shared });
        Ok(())
    })
}
