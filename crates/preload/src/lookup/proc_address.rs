//! `cuGetProcAddress`: the driver chooses a function, and we wrap its choice.
#![allow(unsafe_code)]

use crate::driver::SUCCESS;
use crate::hooks::{Call, HOOKS, Hook, NEWEST_VERSION};
use crate::log::log;
use crate::sys::unnoticed;
use std::ffi::{CStr, c_char};

const LEGACY_FLAG: u64 = 1;
const PER_THREAD_FLAG: u64 = 2;

type GetProcAddress = unsafe extern "C" fn(*const c_char, *mut usize, u32, u64, *mut u32) -> u32;

pub fn get_proc_address(call: &Call<'_>) -> usize {
    let result = call.forward();
    let name = call.frame.word(0) as *const c_char;
    let answer = call.frame.word(1) as *mut usize;
    let succeeded = result as u32 == SUCCESS && !name.is_null();
    let Some(function @ 1..) = succeeded.then(|| call.frame.word_behind(1, 0)).flatten() else {
        return result;
    };
    // SAFETY: the driver has just read this name.
    let base = unsafe { CStr::from_ptr(name) };
    let ask = |version, flags| {
        let mut found = 0;
        let mut status = 0;
        // SAFETY: the target is one of the two forms, and the older ignores `status`.
        unsafe {
            std::mem::transmute::<usize, GetProcAddress>(call.target)(
                name,
                &mut found,
                version,
                flags,
                &mut status,
            )
        };
        found
    };
    let version = call.frame.word(2) as u32;
    let flags = call.frame.word(3) as u64;
    let hook = || Some(super::hook_for(row_for(base, version, flags, ask)?, function));
    if let Some(hook) = unnoticed(hook).flatten() {
        // SAFETY: the driver has just written there.
        unsafe { answer.write_unaligned(hook) };
    }
    result
}

/// The row that describes what the driver gives for this request.
fn row_for(
    base: &CStr,
    version: u32,
    flags: u64,
    ask: impl Fn(u32, u64) -> usize,
) -> Option<usize> {
    let is_form =
        |hook: &&Hook| hook.since > 0 && !hook.per_thread && hook.base_name() == base.to_bytes();
    let forms = || HOOKS.iter().filter(is_form);
    // A driver that is older than the form that was asked for gives the newest that it has.
    let chosen = ask(version, LEGACY_FLAG);
    let is_given =
        |hook: &&Hook| hook.since <= version && ask(hook.since - 1, LEGACY_FLAG) != chosen;
    let plain = forms().filter(is_given).max_by_key(|hook| hook.since);
    let plain = plain.or_else(|| forms().min_by_key(|hook| hook.since))?;
    if version > NEWEST_VERSION && ask(NEWEST_VERSION, flags) != ask(version, flags) {
        log(format_args!("{base:?} has a new form in CUDA {version}, which is not hooked"));
        return None;
    }
    // A driver that has no per-thread form gives the legacy one.
    let per_thread = flags & PER_THREAD_FLAG != 0 && chosen != ask(version, flags);
    let row = |per_thread| {
        HOOKS
            .iter()
            .position(|h| h.plain_name() == plain.plain_name() && h.per_thread == per_thread)
    };
    row(per_thread).or_else(|| row(false))
}
