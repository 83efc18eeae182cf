//! The calls that we make of the driver ourselves. None of them waits.
#![allow(unsafe_code)]

use crate::lanes::Key;
use std::ffi::CStr;

/// A stream, a context or an event.
pub type Handle = usize;

pub const LEGACY: Handle = 1;
pub const PER_THREAD: Handle = 2;

pub const SUCCESS: u32 = 0;
pub const NOT_FOUND: u32 = 500;
const NOT_INITIALIZED: u32 = 3;
const NOT_READY: u32 = 600;
const NOT_PERMITTED: u32 = 800;
const NOT_SUPPORTED: u32 = 801;
const CAPTURE_ERRORS: std::ops::RangeInclusive<u32> = 900..=908;
const RELAXED_CAPTURE: usize = 2;
const DISABLE_TIMING: usize = 2;

/// Whether this answer to a wait or a query shows that the work is over. Work
/// whose context has failed is over too.
pub fn means_done(result: u32) -> bool {
    !(result == NOT_READY || result == NOT_PERMITTED || CAPTURE_ERRORS.contains(&result))
}

/// One that the driver lacks answers [`NOT_FOUND`].
#[derive(Clone, Copy)]
struct Function(unsafe extern "C" fn(usize, usize, usize) -> u32);

impl Function {
    fn at(address: Option<usize>) -> Self {
        extern "C" fn missing(_: usize, _: usize, _: usize) -> u32 {
            NOT_FOUND
        }
        match address {
            // SAFETY: each function that is found takes at most three integer words.
            Some(address) => unsafe { std::mem::transmute::<usize, Self>(address) },
            None => Self(missing),
        }
    }

    #[inline]
    fn call(self, a: usize, b: usize, c: usize) -> u32 {
        // SAFETY: this module passes what the headers ask for, and the tracker
        // passes no handle after its end.
        unsafe { self.0(a, b, c) }
    }
}

/// Calls with the address of a word that holds `value`, and returns the word.
#[inline]
fn out(mut value: usize, call: impl FnOnce(usize) -> u32) -> Result<usize, u32> {
    match call(&raw mut value as usize) {
        SUCCESS => Ok(value),
        error => Err(error),
    }
}

macro_rules! driver {
    ($($field:ident: $symbol:literal,)*) => {
        pub struct Driver { $($field: Function,)* }

        impl Driver {
            pub fn new(find: impl Fn(&CStr) -> Option<usize>) -> Self {
                Self { $($field: Function::at(find($symbol)),)* }
            }
        }
    };
}

driver! {
    get_current: c"cuCtxGetCurrent",
    push: c"cuCtxPushCurrent_v2",
    pop: c"cuCtxPopCurrent_v2",
    from_green: c"cuCtxFromGreenCtx",
    primary_state: c"cuDevicePrimaryCtxGetState",
    primary_retain: c"cuDevicePrimaryCtxRetain",
    primary_release: c"cuDevicePrimaryCtxRelease_v2",
    stream_context: c"cuStreamGetCtx",
    stream_query: c"cuStreamQuery",
    is_capturing: c"cuStreamIsCapturing",
    exchange_mode: c"cuThreadExchangeStreamCaptureMode",
    event_create: c"cuEventCreate",
    event_record: c"cuEventRecord",
    event_query: c"cuEventQuery",
}

impl Driver {
    pub fn has_started(&self) -> bool {
        out(0, |context| self.get_current.call(context, 0, 0)) != Err(NOT_INITIALIZED)
    }

    /// The thread's context. `None` if a launch would fail for the lack of one.
    #[inline]
    pub fn current(&self) -> Option<Handle> {
        match out(0, |context| self.get_current.call(context, 0, 0)) {
            Err(NOT_FOUND) => Some(0),
            result => result.ok().filter(|context| *context != 0),
        }
    }

    /// `None` if there is no such stream.
    pub fn context_of(&self, key: Key) -> Option<Handle> {
        match out(0, |context| self.stream_context.call(key.stream, context, 0)) {
            Ok(_) if key.context != 0 => Some(key.context),
            Err(NOT_FOUND | NOT_SUPPORTED) => self.current(),
            result => result.ok(),
        }
    }

    pub fn green_context(&self, green: usize) -> Option<Handle> {
        out(0, |context| self.from_green.call(context, green, 0)).ok()
    }

    pub fn is_primary_active(&self, device: usize) -> bool {
        let mut flags = 0u32;
        out(0, |active| self.primary_state.call(device, &raw mut flags as usize, active))
            .is_ok_and(|on| on != 0)
    }

    /// The device's primary context, if it is active.
    pub fn primary_context(&self, device: usize) -> Option<Handle> {
        let retain = || out(0, |context| self.primary_retain.call(context, device, 0)).ok();
        self.is_primary_active(device).then(retain)?.inspect(|_| {
            self.primary_release.call(device, 0, 0);
        })
    }

    /// Runs `action` with `context` current.
    pub fn within<T>(&self, context: Handle, action: impl FnOnce() -> T) -> T {
        let pushed = self.current() != Some(context) && self.push.call(context, 0, 0) == SUCCESS;
        let result = action();
        if pushed {
            let _ = out(0, |popped| self.pop.call(popped, 0, 0));
        }
        result
    }

    /// Runs `action` in the mode in which a query spoils nobody's capture.
    pub fn relaxed<T>(&self, action: impl FnOnce() -> T) -> T {
        let exchange = |mode| out(mode, |mode| self.exchange_mode.call(mode, 0, 0));
        let before = exchange(RELAXED_CAPTURE);
        let result = action();
        let _ = before.and_then(exchange);
        result
    }

    /// Whether the stream is capturing, or unusable because another is.
    pub fn is_captured(&self, stream: Handle) -> bool {
        match out(0, |status| self.is_capturing.call(stream, status, 0)) {
            Ok(status) => status != 0,
            Err(error) => CAPTURE_ERRORS.contains(&error),
        }
    }

    pub fn is_drained(&self, stream: Handle) -> bool {
        !self.is_captured(stream) && means_done(self.stream_query.call(stream, 0, 0))
    }

    /// Zero if that fails.
    pub fn create_event(&self) -> Handle {
        out(0, |event| self.event_create.call(event, DISABLE_TIMING, 0)).unwrap_or(0)
    }

    #[inline]
    pub fn record(&self, event: Handle, stream: Handle) -> bool {
        event != 0 && self.event_record.call(event, stream, 0) == SUCCESS
    }

    pub fn is_reached(&self, event: Handle) -> bool {
        means_done(self.event_query.call(event, 0, 0))
    }
}
