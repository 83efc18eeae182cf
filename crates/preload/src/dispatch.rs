//! What each kind of hook does around the real call.

use crate::cuda::{self, Handle};
use crate::hooks::{self, Frame, HOOKS, Hook, Kind, StreamIn};
use crate::thread::{self, Thread};
use crate::tracker::{self, Tracker};
use crate::{lookup, unnoticed};

/// A call on its way through.
pub struct Call<'a> {
    pub hook: &'static Hook,
    pub frame: &'a Frame,
    pub target: usize,
}

impl Call<'_> {
    #[inline]
    pub fn forward(&self) -> usize {
        self.frame.forward(self.target)
    }

    #[inline]
    fn stream(&self, place: StreamIn) -> Option<Handle> {
        let stream = match place {
            StreamIn::Arg(index) => self.frame.word(index.into()),
            StreamIn::Field(offset) => self.frame.word_behind(0, offset.into())?,
            StreamIn::Default => 0,
        };
        Some(match stream {
            0 if self.hook.per_thread => cuda::PER_THREAD,
            0 => cuda::LEGACY,
            stream => stream,
        })
    }
}

/// Every stub comes here. A launch inside an open segment goes no further.
pub extern "C-unwind" fn dispatch(number: u32, frame: &Frame) -> usize {
    let (row, target) = hooks::identify(number as usize);
    let known = target.or_else(|| lookup::bound_definition(row, frame)).zip(tracker::get());
    if let (hook @ Hook { kind: Kind::Launch(place), .. }, Some((target, tracker))) =
        (&HOOKS[row], known)
    {
        let call = Call { hook, frame, target };
        let result = thread::with(|thread| {
            let _inside = (!thread.is_inside()).then(|| thread.enter())?;
            let _in_flight =
                tracker.launch_in_open_lane(thread, tracker.key(call.stream(*place)?)?)?;
            Some(call.forward())
        });
        if let Some(result) = result {
            return result;
        }
    }
    by_kind(number, frame)
}

#[inline(never)]
fn by_kind(number: u32, frame: &Frame) -> usize {
    let (row, target) = hooks::identify(number as usize);
    let hook = &HOOKS[row];
    let Some(target) = target.or_else(|| lookup::next_definition(row, frame)) else {
        return cuda::NOT_FOUND as usize;
    };
    let call = Call { hook, frame, target };
    thread::with(|thread| match hook.kind {
        Kind::Resolve => lookup::get_proc_address(&call),
        // The driver, or another interposer, has called a hook from inside one.
        _ if thread.is_inside() => call.forward(),
        Kind::Launch(place) => {
            let _inside = thread.enter();
            launch(&call, thread, place)
        }
        _ if hook.is_runtime() => runtime(&call, thread),
        _ => {
            let _inside = thread.enter();
            other(&call, thread)
        }
    })
}

fn launch(call: &Call<'_>, thread: &Thread, place: StreamIn) -> usize {
    let tracker = tracker::get_or_start(call.target);
    let _in_flight = tracker.and_then(|tracker| tracker.launch(thread, call.stream(place)?));
    call.forward()
}

/// Lets `then` react to a call's result, and returns that.
fn after(result: usize, then: impl FnOnce(&Tracker, u32)) -> usize {
    if let Some(tracker) = tracker::get() {
        then(tracker, result as u32);
    }
    result
}

#[inline(never)]
fn other(call: &Call<'_>, thread: &Thread) -> usize {
    let (first, stream) =
        (call.frame.word(0), || call.stream(StreamIn::Arg(0)).unwrap_or_default());
    match (call.hook.kind, tracker::get()) {
        (Kind::Init, _) => {
            let result = call.forward();
            if result as u32 == cuda::SUCCESS {
                tracker::get_or_start(call.target);
            }
            result
        }
        (Kind::LaunchAndWait, _) => after(launch(call, thread, StreamIn::Default), Tracker::waited),
        (Kind::Wait, _) => after(call.forward(), Tracker::waited),
        (Kind::BeginCapture, Some(tracker)) => {
            tracker.begin_capture(thread, stream(), || call.forward())
        }
        (Kind::EndCapture, _) => {
            after(call.forward(), |tracker, _| tracker.end_capture(thread, stream()))
        }
        (Kind::DestroyStream, Some(tracker)) => {
            tracker.destroy_stream(first);
            call.forward()
        }
        (Kind::EndContext(ending), Some(tracker)) => {
            tracker.end_context(ending, first, || call.forward())
        }
        (Kind::Retain, Some(tracker)) => tracker.retain_context(|| call.forward()),
        _ => call.forward(),
    }
}

/// cudart normally comes back through a driver hook, which does the counting.
#[inline(never)]
fn runtime(call: &Call<'_>, thread: &Thread) -> usize {
    let entries = thread.entries();
    let result = call.forward();
    if thread.entries() != entries {
        return result;
    }
    let _inside = thread.enter();
    match call.hook.kind {
        Kind::RuntimeLaunch(place) if result as u32 == cuda::SUCCESS => {
            if let (Some(tracker), Some(stream)) =
                (tracker::get_or_start(call.target), call.stream(place))
            {
                unnoticed(|| tracker.launched_unseen(thread, stream));
            }
            result
        }
        // The runtime numbers these results as the driver does.
        Kind::RuntimeWait => after(result, Tracker::waited),
        _ => result,
    }
}
