//! The calls that the interposer makes of its own accord, made during a program's capture.

use super::{Context, NOT_READY, RELAXED_CAPTURE, Stream, Word};
use crate::{Error, Result};
use std::time::Duration;

const GLOBAL_CAPTURE: Word = 0;
const CAPTURE_IS_ACTIVE: Word = 1;
const DISABLE_TIMING: Word = 2;
const PRIORITY_ATTRIBUTE: Word = 8;
const PRIORITY_ATTRIBUTE_SINCE: u32 = 12000;

/// A capture under way, in the mode that forbids most.
struct Capture<'a> {
    context: &'a Context,
    stream: Stream,
}

impl Capture<'_> {
    /// The call must succeed, and must leave the capture as it is.
    fn call(&self, name: &'static str, arguments: &[Word]) -> Result<()> {
        let driver = &self.context.driver;
        match driver.call(name, arguments) {
            Err(Error::Cuda { code: NOT_READY, .. }) => {}
            other => other?,
        }
        let mut status: Word = 0;
        driver.call("cuStreamIsCapturing", &[self.stream.0, &raw mut status as Word])?;
        if status == CAPTURE_IS_ACTIVE { Ok(()) } else { Err(Error::SpoiltCapture(name)) }
    }

    /// Those that it makes in whatever mode the thread is. Returns the event that it has recorded.
    fn make_plain_calls(&self, other: Stream) -> Result<Word> {
        let (mut answer, mut event, mut proxy): (Word, Word, Word) = (0, 0, 0);
        let answer = &raw mut answer as Word;
        self.call("cuCtxGetCurrent", &[answer])?;
        self.call("cuCtxGetDevice", &[answer])?;
        self.call("cuCtxGetStreamPriorityRange", &[0, answer])?;
        self.call("cuStreamGetCtx", &[self.stream.0, answer])?;
        self.call("cuStreamGetFlags", &[self.stream.0, answer])?;
        self.call("cuStreamGetPriority", &[other.0, answer])?;
        if super::cuda_version()? >= PRIORITY_ATTRIBUTE_SINCE {
            let default = [0u64; 8];
            self.call(
                "cuStreamSetAttribute",
                &[other.0, PRIORITY_ATTRIBUTE, &raw const default as Word],
            )?;
        }
        self.call("cuEventCreate", &[&raw mut event as Word, DISABLE_TIMING])?;
        self.call("cuStreamCreate", &[&raw mut proxy as Word, 0])?;
        self.call("cuEventRecord", &[event, proxy])?;
        self.call("cuEventRecord", &[event, other.0])?;
        Ok(event)
    }

    /// For these it relaxes the thread's mode.
    fn make_queries(&self, other: Stream, event: Word) -> Result<()> {
        let mut mode = RELAXED_CAPTURE;
        self.call("cuThreadExchangeStreamCaptureMode", &[&raw mut mode as Word])?;
        self.call("cuStreamQuery", &[other.0])?;
        self.call("cuStreamQuery", &[Stream::DEFAULT.0])?;
        self.call("cuEventQuery", &[event])?;
        self.call("cuThreadExchangeStreamCaptureMode", &[&raw mut mode as Word])
    }
}

impl Context {
    /// Captures a kernel beside a stream that has work for `length`. Meanwhile it makes the
    /// interposer's calls on the capturing thread, and then on another, as its watcher does.
    pub fn capture_among_own_calls(&self, length: Duration) -> Result<()> {
        let other = self.create_independent_stream()?;
        let capture = Capture { context: self, stream: self.create_independent_stream()? };
        self.launch_spin(1, length, other)?;
        capture.call("cuStreamBeginCapture_v2", &[capture.stream.0, GLOBAL_CAPTURE])?;
        self.launch_spin(1, Duration::ZERO, capture.stream)?;
        let event = capture.make_plain_calls(other)?;
        capture.make_queries(other, event)?;
        std::thread::scope(|scope| {
            let watcher = scope.spawn(|| {
                self.driver.call("cuCtxPushCurrent_v2", &[self.handle])?;
                capture.make_queries(other, event)?;
                self.driver.create("cuCtxPopCurrent_v2", &[])
            });
            watcher.join().expect("a call of CUDA does not panic")
        })?;
        self.launch_graph(&self.end_capture(capture.stream)?, other)?;
        self.wait_for_all()
    }
}
