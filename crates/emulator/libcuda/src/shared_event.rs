//! Interprocess events. Only the GPU knows which process recorded one last.

use crate::driver::Driver;
use crate::error::*;
use crate::ffi::Handle;
use crate::link::Point;
use gpuprio_emulator_wire::{Op, now};

/// How many bits a process id can have.
const PID_BITS: u32 = 22;

#[derive(Clone, Copy)]
pub struct SharedEvent {
    pub id: u64,
    pub is_imported: bool,
    /// The end of the latest wait that was sent to learn its state.
    probe: Option<Point>,
}

impl SharedEvent {
    pub fn imported(id: u64) -> Self {
        Self { id, is_imported: true, probe: None }
    }
}

impl Driver {
    pub fn create_shared_event(&mut self) -> Result<SharedEvent> {
        let id = now().rotate_left(PID_BITS) ^ u64::from(std::process::id());
        self.link.control(0, Op::CreateShared(id))?;
        Ok(SharedEvent { id, is_imported: false, probe: None })
    }

    pub fn destroy_shared_event(&mut self, event: SharedEvent) -> Status {
        if event.is_imported { Ok(()) } else { self.link.control(0, Op::DestroyShared(event.id)) }
    }

    /// Returns when the GPU has read `op`, so that it precedes what any process does next.
    pub fn send_shared(&mut self, stream: Handle, op: Op) -> Result<Point> {
        let point = self.send(stream, op)?;
        self.link.control(0, Op::Marker)?;
        Ok(point)
    }

    /// A place in this process that is reached when the event's work has ended.
    pub fn probe(&mut self, handle: Handle, mut event: SharedEvent) -> Result<Point> {
        let lane = self.link.take_lane()?;
        let context = self.event(handle)?.context;
        let number = self.context(context)?.number;
        let point = self.link.send(number, lane, Op::AfterShared(event.id))?;
        self.link.return_lane(lane);
        self.link.control(0, Op::Marker)?;
        event.probe = Some(point);
        self.event(handle)?.shared = Some(event);
        Ok(point)
    }

    /// The same for a query. Polling must not use up a lane each time.
    pub fn probe_sparingly(&mut self, handle: Handle, event: SharedEvent) -> Result<Point> {
        match event.probe.filter(|probe| !probe.is_reached()) {
            Some(pending) => Ok(pending),
            None => self.probe(handle, event),
        }
    }
}
