//! Stream capture, and every way in which the headers let a call spoil one.

use crate::action::{Action, Graph};
use crate::driver::Driver;
use crate::error::*;
use crate::ffi::Handle;
use crate::queue::this_thread;
use std::cell::Cell;
use std::collections::BTreeMap;

pub const GLOBAL: u32 = 0;
pub const RELAXED: u32 = 2;

thread_local! {
    pub static THREAD_MODE: Cell<u32> = const { Cell::new(GLOBAL) };
}

pub struct Capture {
    origin: Handle,
    thread: u64,
    mode: u32,
    pub invalidated: bool,
    /// The last node of each stream.
    last: BTreeMap<Handle, Handle>,
}

/// A place in a capture.
#[derive(Clone)]
pub struct Position {
    /// The capture, which is also the graph that it builds.
    pub capture: Handle,
    /// The last node of each stream that this place comes after.
    after: BTreeMap<Handle, Handle>,
}

impl Driver {
    pub fn begin_capture(&mut self, handle: Handle, mode: u32) -> Status {
        require(mode <= RELAXED, INVALID_VALUE)?;
        require(handle != Handle::LEGACY, CAPTURE_UNSUPPORTED)?;
        let origin = self.stream_for_work(handle)?;
        require(self.streams[&origin].capture.is_none(), ILLEGAL_STATE)?;
        let capture = self.new_handle();
        let state = Capture {
            origin,
            thread: this_thread(),
            mode,
            invalidated: false,
            last: BTreeMap::new(),
        };
        self.captures.insert(capture, state);
        self.graphs.insert(capture, Graph::new());
        self.set_position(origin, Position { capture, after: BTreeMap::new() });
        Ok(())
    }

    pub fn end_capture(&mut self, handle: Handle) -> Result<Handle> {
        let stream = self.stream(handle)?;
        let position = self.streams[&stream].capture.clone().ok_or(ILLEGAL_STATE)?;
        let state = &self.captures[&position.capture];
        if state.origin != stream {
            return Err(self.spoil([position.capture], CAPTURE_UNMATCHED));
        }
        require(state.mode == RELAXED || state.thread == this_thread(), CAPTURE_WRONG_THREAD)?;
        let verdict = require(!state.invalidated, CAPTURE_INVALIDATED)
            .and(require(state.last == position.after, CAPTURE_UNJOINED));
        self.dissolve(position.capture, verdict.is_ok());
        verdict.map(|()| position.capture)
    }

    /// Destroying a stream ends the capture that it takes part in.
    pub fn abandon_capture(&mut self, stream: Handle) {
        let capture = self.captures.iter().find(|(_, state)| state.origin == stream);
        if let Some((&capture, _)) = capture {
            self.dissolve(capture, false);
        }
    }

    fn dissolve(&mut self, capture: Handle, keep_graph: bool) {
        self.captures.remove(&capture);
        if !keep_graph {
            self.graphs.remove(&capture);
        }
        for stream in self.streams.values_mut() {
            stream.capture.take_if(|position| position.capture == capture);
        }
    }

    pub fn capture_action(&mut self, stream: Handle, action: Action) -> Status {
        let mut position = self.live_position(stream)?.ok_or(ILLEGAL_STATE)?;
        if matches!(action, Action::Callback { .. }) {
            return Err(self.spoil([position.capture], CAPTURE_UNSUPPORTED));
        }
        let node = self.new_handle();
        self.graphs.get_mut(&position.capture).ok_or(ILLEGAL_STATE)?.push((node, action));
        self.captures.entry(position.capture).and_modify(|state| {
            state.last.insert(stream, node);
        });
        position.after.insert(stream, node);
        self.set_position(stream, position);
        Ok(())
    }

    /// Makes `stream` wait for a captured event, which draws it into the capture.
    pub fn join_capture(&mut self, stream: Handle, mut event: Position) -> Status {
        require(self.captures.contains_key(&event.capture), INVALID_VALUE)?;
        if self.legacy_stream_beside(stream) == Some(stream) {
            return Err(self.spoil([event.capture], CAPTURE_IMPLICIT));
        }
        if let Some(own) = self.live_position(stream)? {
            if own.capture != event.capture {
                return Err(self.spoil([own.capture, event.capture], CAPTURE_MERGE));
            }
            for (other, node) in own.after {
                event.after.entry(other).and_modify(|last| *last = node.max(*last)).or_insert(node);
            }
        }
        self.set_position(stream, event);
        Ok(())
    }

    fn set_position(&mut self, stream: Handle, position: Position) {
        self.streams.entry(stream).and_modify(|stream| stream.capture = Some(position));
    }

    /// Where `stream` is in its capture, if it has one that is still valid.
    pub fn live_position(&self, stream: Handle) -> Result<Option<Position>> {
        let position = self.streams[&stream].capture.clone();
        let invalidated = position.as_ref().is_some_and(|p| self.captures[&p.capture].invalidated);
        require(!invalidated, CAPTURE_INVALIDATED).map(|()| position)
    }

    /// Invalidates those of `captures` that are still going on.
    pub fn spoil(&mut self, captures: impl IntoIterator<Item = Handle>, error: Error) -> Error {
        for capture in captures {
            self.captures.entry(capture).and_modify(|state| state.invalidated = true);
        }
        self.misuse(error)
    }

    fn forbid(&mut self, captures: Vec<Handle>, error: Error) -> Status {
        if captures.is_empty() { Ok(()) } else { Err(self.spoil(captures, error)) }
    }

    /// The captures that a use of `stream` would make the legacy stream depend on.
    pub fn implicit_captures(&self, stream: Handle) -> Vec<Handle> {
        if self.captures.is_empty() {
            return Vec::new();
        }
        self.partners(stream)
            .iter()
            .filter_map(|other| Some(other.capture.as_ref()?.capture))
            .collect()
    }

    pub fn forbid_implicit_capture(&mut self, stream: Handle) -> Status {
        self.forbid(self.implicit_captures(stream), CAPTURE_IMPLICIT)
    }

    /// For a call that asks whether `stream` has finished.
    pub fn forbid_capturing(&mut self, stream: Handle) -> Status {
        let own = self.streams[&stream].capture.iter().map(|position| position.capture);
        self.forbid(own.collect(), CAPTURE_UNSUPPORTED)
    }

    /// For a call that asks whether all of `context` has finished.
    pub fn forbid_captures_in(&mut self, context: Handle) -> Status {
        let streams = self.streams_of(context);
        let captures = streams.filter_map(|stream| Some(stream.capture.as_ref()?.capture));
        self.forbid(captures.collect(), CAPTURE_UNSUPPORTED)
    }

    /// For a "potentially unsafe" call, as `cuThreadExchangeStreamCaptureMode` has it.
    pub fn forbid_during_capture(&mut self) -> Status {
        let mode = THREAD_MODE.get();
        let objects = |state: &Capture| {
            if state.thread == this_thread() {
                mode != RELAXED && state.mode != RELAXED
            } else {
                mode == GLOBAL && state.mode == GLOBAL
            }
        };
        let captures = self.captures.iter().filter(|(_, state)| objects(state));
        self.forbid(captures.map(|(capture, _)| *capture).collect(), CAPTURE_UNSUPPORTED)
    }
}
