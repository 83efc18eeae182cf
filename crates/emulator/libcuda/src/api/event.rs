//! Events.

use crate::delay;
use crate::driver::{self, Driver, Event, Mark};
use crate::error::*;
use crate::ffi::{Handle, Out};
use crate::link::{Manner, Point};
use crate::queue::Wait;
use crate::shared_event::SharedEvent;
use gpuprio_emulator_wire::Op;

const BLOCKING_SYNC: u32 = 1;
pub const DISABLE_TIMING: u32 = 2;
const INTERPROCESS: u32 = 4;

/// How to learn the state of an interprocess event.
type Probe = fn(&mut Driver, Handle, SharedEvent) -> Result<Point>;

/// The work before an event. Asking about a captured one spoils its capture.
fn work_before(driver: &mut Driver, event: Handle, probe: Probe) -> Result<Wait> {
    let Event { context, flags, ref mark, shared } = *driver.event(event)?;
    let points = match (mark.clone(), shared) {
        (Mark::Captured(position), _) => {
            return Err(driver.spoil([position.capture], CAPTURED_EVENT));
        }
        (_, Some(shared)) => vec![probe(driver, event, shared)?],
        (Mark::Unrecorded, None) => Vec::new(),
        (Mark::Recorded { point, .. }, None) => vec![point],
    };
    driver.forbid_during_capture()?;
    let manner = if flags & BLOCKING_SYNC != 0 { Manner::Sleep } else { Manner::Spin };
    Ok(Wait { context, points, manner })
}

fn time_of(driver: &mut Driver, event: Handle) -> Result<u64> {
    let Mark::Recorded { point, stamp: Some(slot) } = driver.event(event)?.mark else {
        return Err(INVALID_HANDLE);
    };
    require(point.is_reached(), NOT_READY).map(|()| driver.link.stamp(slot))
}

pub extern "C" fn cuEventCreate(event: Out<Handle>, flags: u32) -> Status {
    driver::with(|driver| {
        let context = driver.current()?;
        let handle = driver.new_handle();
        require(flags <= 7, INVALID_VALUE)?;
        let is_shared = flags & INTERPROCESS != 0;
        require(!is_shared || flags & DISABLE_TIMING != 0, INVALID_VALUE)?;
        event.set(handle)?;
        let shared = is_shared.then(|| driver.create_shared_event()).transpose()?;
        driver.events.insert(handle, Event { context, flags, mark: Mark::Unrecorded, shared });
        Ok(())
    })
}

pub extern "C" fn cuEventDestroy_v2(event: Handle) -> Status {
    driver::with(|driver| driver.remove_event(event))
}
pub use cuEventDestroy_v2 as cuEventDestroy;

pub extern "C" fn cuEventRecord<const PT: bool>(event: Handle, stream: Handle) -> Status {
    driver::with(|driver| {
        let Event { context, flags, shared, .. } = *driver.event(event)?;
        let stream = driver.stream_for_work(stream.stream(PT))?;
        if driver.streams[&stream].context != context {
            return Err(driver.misuse(INVALID_HANDLE));
        }
        if let Some(position) = driver.live_position(stream)? {
            return driver.set_mark(event, Mark::Captured(position));
        }
        let stamp = (flags & DISABLE_TIMING == 0).then(|| driver.link.take_stamp()).transpose()?;
        let point = match shared {
            Some(shared) => driver.send_shared(stream, Op::RecordShared(shared.id))?,
            None => driver.send(stream, stamp.map_or(Op::Marker, Op::Stamp))?,
        };
        driver.set_mark(event, Mark::Recorded { point, stamp })
    })
}
pub use cuEventRecord as cuEventRecordWithFlags;

pub extern "C" fn cuEventSynchronize(event: Handle) -> Status {
    driver::with(|driver| work_before(driver, event, Driver::probe))?.finish()
}

pub extern "C" fn cuEventQuery(event: Handle) -> Status {
    delay::wait_for_long_calls()?;
    driver::with(|driver| work_before(driver, event, Driver::probe_sparingly)?.poll(driver))
}

pub extern "C" fn cuEventElapsedTime_v2(
    milliseconds: Out<f32>,
    start: Handle,
    end: Handle,
) -> Status {
    let (start, end) = driver::with(|driver| Ok((time_of(driver, start)?, time_of(driver, end)?)))?;
    milliseconds.set((end.wrapping_sub(start) as i64 as f64 / 1e6) as f32)
}
pub use cuEventElapsedTime_v2 as cuEventElapsedTime;
