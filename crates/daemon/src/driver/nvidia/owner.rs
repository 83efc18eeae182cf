//! The program whose channels they are.
//!
//! When it ends or calls `exec`, UVM stops its channels and takes their page tables away. Our
//! copy of its file keeps the channels, and an enable would let their queued work fault.

use crate::driver::record_file::Entry;
use gpuprio_linux::{Image, Process, Result};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

pub struct Owner {
    pub entry: Entry,
    process: Process,
    image: Image,
    has_left: AtomicBool,
}

impl Owner {
    pub fn of(process: &Process) -> Result<Self> {
        let entry = Entry::of(process)?;
        let image = process.living_thread()?.image()?;
        Ok(Self { entry, process: entry.process()?, image, has_left: false.into() })
    }

    /// Finds out what a pidfd does not tell: that it has called `exec`, or is still cleaning
    /// up after its end. May block.
    pub fn look(&self) -> Result<()> {
        let has_left = match self.process.living_thread() {
            Ok(thread) => !thread.image()?.is_same_as(&self.image),
            Err(error) if error.is_gone() => true,
            Err(error) => return Err(error),
        };
        self.has_left.fetch_or(has_left, Relaxed);
        Ok(())
    }

    /// The engine may ask this, since the backend starts only where there are pidfds.
    pub fn is_gone(&self) -> bool {
        self.has_left.load(Relaxed) || self.process.has_ended()
    }
}
