//! The kernel that counts. The GPU is another process, so a thread carries its progress into
//! the program's memory.

use crate::driver::{self, Driver};
use crate::error::*;
use crate::ffi::Handle;
use crate::link::Point;
use crate::value::Word;
use gpuprio_emulator_wire::Op;
use std::time::Duration;

const INTERVAL: Duration = Duration::from_micros(500);

fn carry(slot: u32, word: Word, end: Point) -> Status {
    loop {
        let has_ended = end.is_reached();
        driver::with(|driver| {
            driver.allocation_at(word.start()).ok_or(INVALID_VALUE)?;
            word.write(driver.link.stamp(slot));
            Ok(())
        })?;
        if has_ended {
            return Ok(());
        }
        std::thread::sleep(INTERVAL);
    }
}

impl Driver {
    /// Returns what the caller must wait for before it goes on.
    pub fn enqueue_count(&mut self, stream: Handle, length: u64, word: Word) -> Result<Point> {
        let slot = self.link.take_stamp()?;
        let end = self.send(stream, Op::Count { length, slot })?;
        let carrier = move || {
            let _ = carry(slot, word, end);
            driver::with(|driver| {
                driver.link.return_stamp(slot, end);
                Ok(())
            })
        };
        let thread = std::thread::Builder::new().name("cuda-counter".into());
        thread.spawn(carrier).map_err(|_| OUT_OF_MEMORY)?;
        Ok(end.room())
    }
}
