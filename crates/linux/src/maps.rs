//! What a process has in its memory.

use crate::{Process, Result, ThreadId};
use std::fs;

impl Process {
    /// Its `maps`, with a line for each mapping. That is empty once its main thread
    /// has ended. May block.
    pub fn memory_maps(&self) -> Result<String> {
        let maps = self.look_up(ThreadId::main_of(self.pid()), "maps", |path| fs::read(path))?;
        Ok(String::from_utf8_lossy(&maps).into())
    }
}
