//! Our `dlclose`. The thread that unloads a library also finds out which of our
//! answers went with it, so that CUDA calls need not ask.
#![allow(unsafe_code)]

use super::bindings::{self, Suspension};
use super::loader::{self, Object};
use super::{driver, next};
use crate::hooks::{self, HOOKS};
use crate::sys::unnoticed;
use libc::{c_int, c_void};

#[unsafe(no_mangle)]
unsafe extern "C" fn dlclose(handle: *mut c_void) -> c_int {
    let has_answers =
        || bindings::any_late() || driver::is_late() || hooks::wrapped_functions().next().is_some();
    // SAFETY: the program passes an open handle.
    let closing = has_answers().then(|| unnoticed(|| unsafe { prepare(handle) })).flatten();
    // SAFETY: as above.
    let result = unsafe { loader::close(handle) };
    // A destructor may have made the first CUDA call.
    if has_answers() {
        unnoticed(|| forget_unloaded(closing.unwrap_or_default()));
    }
    result
}

#[derive(Default)]
struct Closing {
    /// The wrapped functions that lie in a library, and so could go with it.
    wrapped: Vec<usize>,
    _suspension: Option<Suspension>,
}

/// # Safety
/// The handle is open.
unsafe fn prepare(handle: *mut c_void) -> Closing {
    driver::keep_if_used();
    // Closing a library that has nothing to do with CUDA must not slow a CUDA call.
    // SAFETY: the caller answers for the handle.
    let offers = |row: usize| unsafe { loader::offers(handle, HOOKS[row].symbol) };
    Closing {
        wrapped: hooks::wrapped_functions().filter(is_loaded).collect(),
        _suspension: bindings::late_rows().any(offers).then(Suspension::new),
    }
}

fn is_loaded(function: &usize) -> bool {
    Object::containing(*function).is_some()
}

/// It leaves `dlerror` as it is.
fn forget_unloaded(closing: Closing) {
    driver::forget_if_unloaded();
    next::forget_unloaded();
    for function in closing.wrapped.iter().filter(|function| !is_loaded(function)) {
        hooks::retire_slots(*function);
    }
}
