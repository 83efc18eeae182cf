//! Our `dladdr` and `dladdr1`, which describe a hook as the function that it stands for.
#![allow(unsafe_code)]

use super::{export_with_caller, loader, next, startup};
use crate::hooks;
use crate::sys::unnoticed;
use libc::{Dl_info, c_int, c_void};
use std::sync::atomic::AtomicUsize;

export_with_caller!(dladdr, describe, "rdx", "x2");
export_with_caller!(dladdr1, describe_further, "r8", "x4");

unsafe extern "C" fn describe(address: usize, info: *mut Dl_info, caller: usize) -> c_int {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    type Dladdr = unsafe extern "C" fn(usize, *mut Dl_info) -> c_int;
    let Some(next) = loader::next_once(&NEXT, c"dladdr") else { return 0 };
    // SAFETY: the function is a `dladdr`, and `info` is the program's.
    unsafe {
        let next = std::mem::transmute::<usize, Dladdr>(next);
        look_through(address, info, caller, |address| next(address, info))
    }
}

unsafe extern "C" fn describe_further(
    address: usize,
    info: *mut Dl_info,
    extra: *mut *mut c_void,
    flags: c_int,
    caller: usize,
) -> c_int {
    let Some(next) = loader::next_dladdr1() else { return 0 };
    // SAFETY: the arguments are the program's.
    unsafe { look_through(address, info, caller, |address| next(address, info, extra, flags)) }
}

/// # Safety
/// `ask` fills `info` when it succeeds.
unsafe fn look_through(
    address: usize,
    info: *mut Dl_info,
    caller: usize,
    ask: impl Fn(usize) -> c_int,
) -> c_int {
    let Some(function) = function_behind(address, caller) else { return ask(address) };
    let result = ask(function);
    // SAFETY: the call has filled it.
    unsafe {
        // To the program, the function is at the hook's address.
        if result != 0 && (*info).dli_saddr as usize == function {
            (*info).dli_saddr = address as _;
        }
    }
    result
}

/// For an address that is no hook, this neither allocates nor locks: it may be a
/// crash handler that asks.
fn function_behind(address: usize, caller: usize) -> Option<usize> {
    let own = startup::own().filter(|own| own.contains(address))?;
    if let Some((row, target)) = hooks::at(address) {
        return target.or_else(|| unnoticed(|| next::meant_by(row, caller))?);
    }
    let of_the_loader = [c"dladdr", c"dladdr1", c"dlclose", c"dlmopen", c"dlopen", c"dlsym"];
    let name =
        of_the_loader.into_iter().find(|name| own.definition(name, None) == Some(address))?;
    startup::next(name, None)
}
