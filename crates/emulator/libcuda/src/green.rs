//! Green contexts. Each is a view of the primary context with streams of its own.

use crate::driver::{self, Driver, primary};
use crate::error::*;
use crate::ffi::Handle;
use crate::link::{Point, model};
use crate::queue::{Stream, this_thread};

pub struct GreenContext {
    pub device: i32,
    /// What `cuCtxFromGreenCtx` gives for it.
    pub as_context: Handle,
    pub multiprocessors: u32,
    /// It is made at its first use, and again after a reset of the primary context.
    pub legacy_stream: Option<Handle>,
    /// The thread to which it is current, where only one may have it.
    pub thread: Option<u64>,
    /// The ends of its streams that were destroyed with work in flight.
    pub orphans: Vec<Point>,
}

/// CUDA 13 lifted several limits of green contexts.
pub fn has_old_rules() -> bool {
    model().driver_version < 13000
}

impl Driver {
    pub fn green(&mut self, handle: Handle) -> Result<&mut GreenContext> {
        require(handle != Handle::NULL, INVALID_CONTEXT)?;
        if !self.greens.contains_key(&handle) {
            return Err(self.misuse(CONTEXT_IS_DESTROYED));
        }
        self.greens.get_mut(&handle).ok_or(INVALID_CONTEXT)
    }

    /// The green context that `context` was converted from, if any.
    pub fn green_behind(&self, context: Handle) -> Option<Handle> {
        let found = self.greens.iter().find(|(_, green)| green.as_context == context);
        found.map(|(handle, _)| *handle)
    }

    /// The context that owns what is made while `context` is current.
    pub fn underlying(&self, context: Handle) -> Handle {
        self.green_behind(context).map_or(context, |green| primary(self.greens[&green].device))
    }

    /// The streams of `context`. The primary one includes its green contexts.
    pub fn streams_of(&self, context: Handle) -> impl Iterator<Item = &Stream> {
        let green = self.green_behind(context);
        self.streams.values().filter(move |stream| {
            if green.is_some() { stream.green == green } else { stream.context == context }
        })
    }

    pub fn create_green_stream(
        &mut self,
        green: Handle,
        flags: u32,
        priority: i32,
    ) -> Result<Handle> {
        let context = primary(self.green(green)?.device);
        self.check(context)?;
        let handle = self.create_stream(context, flags, priority)?;
        self.streams.entry(handle).and_modify(|stream| stream.green = Some(green));
        Ok(handle)
    }

    pub fn green_legacy_stream(&mut self, green: Handle) -> Result<Handle> {
        if let Some(stream) = self.green(green)?.legacy_stream {
            return Ok(stream);
        }
        let stream = self.create_green_stream(green, 0, 0)?;
        self.green(green)?.legacy_stream = Some(stream);
        Ok(stream)
    }

    /// Its streams are detached: their work goes on, and they can only be destroyed.
    pub fn remove_green(&mut self, green: Handle) -> Status {
        let legacy_stream = self.green(green)?.legacy_stream;
        let own = self.streams.iter().filter(|(_, stream)| stream.green == Some(green));
        for stream in own.map(|(handle, _)| *handle).collect::<Vec<_>>() {
            if let Some(position) = &self.streams[&stream].capture {
                self.captures.entry(position.capture).and_modify(|state| state.invalidated = true);
            }
            self.remove_stream(stream)?;
            if Some(stream) != legacy_stream {
                self.detached_streams.insert(stream);
            }
        }
        self.greens.remove(&green);
        Ok(())
    }

    /// What a call gets for a detached stream. Only CUDA 13 defines it.
    pub fn detached_stream_error(&mut self) -> Error {
        if has_old_rules() { self.misuse(CONTEXT_IS_DESTROYED) } else { STREAM_DETACHED }
    }

    /// Fails if `context` cannot become current to the calling thread.
    pub fn forbid_second_thread(&mut self, context: Handle) -> Status {
        require(!self.greens.contains_key(&context), INVALID_CONTEXT)?;
        let thread = self.green_behind(context).and_then(|green| self.greens[&green].thread);
        if thread.is_some_and(|thread| thread != this_thread()) {
            return Err(self.misuse(CONTEXT_ALREADY_IN_USE));
        }
        Ok(())
    }

    /// Notes which green context the calling thread has, after its stack has changed.
    pub fn note_current(&mut self) -> Status {
        if !has_old_rules() {
            return Ok(());
        }
        self.leave_green();
        self.forbid_second_thread(driver::top())?;
        if let Some(green) = self.green_behind(driver::top()) {
            self.green(green)?.thread = Some(this_thread());
            crate::queue::clean_up_at_thread_end();
        }
        Ok(())
    }

    /// Lets other threads have the calling thread's green context.
    pub fn leave_green(&mut self) {
        for green in self.greens.values_mut() {
            green.thread.take_if(|thread| *thread == this_thread());
        }
    }
}
