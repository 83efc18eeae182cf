//! Our `dlsym`. glibc reads its return address to give `RTLD_NEXT` and
//! `RTLD_DEFAULT` their meaning, so look-ups are passed on by a jump.
#![allow(unsafe_code)]

use super::loader::{self, Library, Object};
use super::{driver, scope, startup};
use crate::hooks::{self, HOOKS};
use libc::{RTLD_DEFAULT, RTLD_NEXT, c_char, c_void};
use std::arch::naked_asm;
use std::ffi::CStr;

/// Jump to `function`, or if that is null return `value`.
#[repr(C)]
struct Route {
    value: usize,
    function: Option<loader::Dlsym>,
}

#[cfg(target_arch = "x86_64")]
#[unsafe(naked)]
#[unsafe(no_mangle)]
extern "C" fn dlsym() {
    naked_asm!(
        ".cfi_startproc",
        "mov rdx, [rsp]",
        "push rdi", "push rsi", "push rsi", ".cfi_def_cfa_offset 32",
        "call {}",
        "pop rsi", "pop rsi", "pop rdi", ".cfi_def_cfa_offset 8",
        "test rdx, rdx", "jz 2f", "jmp rdx",
        "2: ret",
        ".cfi_endproc",
        sym route,
    )
}

#[cfg(target_arch = "aarch64")]
#[unsafe(naked)]
#[unsafe(no_mangle)]
extern "C" fn dlsym() {
    naked_asm!(
        ".cfi_startproc",
        "stp x29, x30, [sp, #-32]!", ".cfi_def_cfa_offset 32", ".cfi_offset x29, -32", ".cfi_offset x30, -24",
        "stp x0, x1, [sp, #16]", "mov x2, x30",
        "bl {}",
        "mov x16, x1", "ldp x2, x1, [sp, #16]", "ldp x29, x30, [sp], #32", ".cfi_def_cfa_offset 0",
        "cbz x16, 2f", "mov x0, x2", "br x16",
        "2: ret",
        ".cfi_endproc",
        sym route,
    )
}

/// For a name that is not ours, this neither allocates nor uses thread-local
/// storage: an allocator may be looking for `malloc`.
extern "C" fn route(handle: *mut c_void, name: *const c_char, caller: usize) -> Route {
    let function = loader::next_dlsym();
    // SAFETY: the caller of `dlsym` passes a terminated name.
    let row = (!name.is_null()).then(|| hooks::row_of(unsafe { CStr::from_ptr(name) })).flatten();
    let answer = row.zip(function).and_then(|(row, dlsym)| {
        // SAFETY: the handle is the caller's, or that of the caller's own library.
        let ask = |handle| unsafe { dlsym(handle, name) } as usize;
        crate::sys::unnoticed(|| answer(row, handle, Object::containing(caller), ask))?
    });
    answer.map_or(Route { value: 0, function }, |value| Route { value, function: None })
}

/// `None` if the next `dlsym` gives the right answer by itself. A failing call
/// comes last, since any other would clear its error.
fn answer(
    row: usize,
    handle: *mut c_void,
    caller: Option<Object>,
    ask: impl Fn(*mut c_void) -> usize,
) -> Option<usize> {
    let name = HOOKS[row].symbol;
    let export = hooks::export(row);
    let hooked = |found| {
        if found == 0 || loader::is_variable(found, name) {
            return found;
        }
        driver::note_function(found);
        super::hook_for(row, found)
    };
    let mut caller = caller.or_else(Object::program)?;
    if handle != RTLD_DEFAULT && handle != RTLD_NEXT {
        match ask(handle) {
            // That is the program's own handle, which stands for the global scope.
            found if found == export => caller = Object::program()?,
            found => return Some(hooked(found)),
        }
    }
    if let Some(next) = loader::next(name) {
        driver::note_function(next);
        let finds_export = if handle == RTLD_NEXT {
            // For a function, the export is a good answer.
            loader::is_variable(next, name) && comes_to_us(caller, name)
        } else {
            loader::first(name) == Some(export)
        };
        if !finds_export {
            return None;
        }
        if handle == RTLD_DEFAULT && startup::module_at(caller.address()).is_some() {
            scope::keep_as_the_loader_would(next);
        }
        return Some(hooked(next));
    }
    // Only our export could make the look-up succeed where it should fail.
    if handle == RTLD_NEXT {
        if !comes_to_us(caller, name) {
            return None;
        }
    } else if loader::first(name) != Some(export) {
        return None;
    } else if let Some(library) = Library::of(caller) {
        // A library that was opened locally also sees what was opened with it.
        let found = library.module().and_then(|module| scope::local(module, name, None));
        return Some(found.map_or_else(|| hooked(ask(library.into_borrowed_handle())), hooked));
    }
    caller.fail_to_find(name);
    Some(0)
}

/// Whether the next definition after `caller` is our export.
fn comes_to_us(caller: Object, name: &CStr) -> bool {
    let mut between = Object::before_us().skip_while(|object| *object != caller);
    let defines = |object| {
        let found = Library::of(object).and_then(|library| library.symbol(name));
        found.and_then(Object::containing) == Some(object)
    };
    between.next().is_some() && !between.any(defines)
}
