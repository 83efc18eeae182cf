//! Learns of each module while it is being loaded, which `dlopen` as a jump cannot.
//!
//! The C library's start-up code gives every module a weak reference to `__gmon_start__`,
//! for gprof, and calls it before the module's constructors. So our export of that name
//! runs when the module's bindings are made and none is used yet. From the program's first
//! `dlopen` on it is an IFUNC, so we also run when the loader binds it, which is before it
//! binds the module's calls. It cannot be one in the file: the libraries from the start
//! are bound before our own code can run.
//!
//! A module that does not call us keeps the bindings that the loader gave it.
//! All this runs in every program, so for a module without CUDA's names it does not
//! allocate, and reads little that the loader has not just read.
#![allow(unsafe_code)]

use super::{export_with_caller, loaded, offer, repair, startup};
use crate::sys::unnoticed;
use std::ffi::CStr;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicUsize};

const NAME: &CStr = c"__gmon_start__";

/// The function of that name that ours has displaced.
static DISPLACED: AtomicUsize = AtomicUsize::new(0);
/// Whether the modules from the start have all called us. They do so without the loader's
/// lock, and may bind the name only then, so until then it must not be an IFUNC.
static HAS_STARTED: AtomicBool = AtomicBool::new(false);

export_with_caller!(__gmon_start__, before_constructors, "rdi", "x0");

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = construct;

/// For a program that does not call us, such as one that is built for gprof.
extern "C" fn construct() {
    at_start();
    if startup::modules().next().is_some_and(|program| program.reference(NAME).is_none()) {
        HAS_STARTED.store(true, Relaxed);
    }
}

fn at_start() {
    static HAS_RUN: AtomicBool = AtomicBool::new(false);
    if !HAS_RUN.swap(true, AcqRel) {
        unnoticed(|| {
            DISPLACED.store(startup::next(NAME, None).unwrap_or(0), Relaxed);
            repair::modules_from_the_start();
        });
    }
}

/// It returns what [`before_calls_are_bound`] does, since a thread that reads the symbol
/// just as it changes may take one for the other.
extern "C" fn before_constructors(caller: usize) -> usize {
    at_start();
    unnoticed(|| {
        match startup::modules().position(|module| module.contains(caller)) {
            // The program comes last.
            Some(0) => HAS_STARTED.store(true, Relaxed),
            Some(_) => {}
            None => {
                offer::restore();
                if let Some(module) = loaded::module_with_code(caller) {
                    repair::late_module(module);
                }
            }
        }
    });
    // SAFETY: it is null, or a function that the caller would have called in this way.
    let displaced =
        unsafe { std::mem::transmute::<usize, Option<extern "C" fn()>>(DISPLACED.load(Relaxed)) };
    if let Some(function) = displaced {
        function();
    }
    __gmon_start__ as *const () as usize
}

extern "C" fn before_calls_are_bound() -> usize {
    unnoticed(offer::withdraw_missing);
    __gmon_start__ as *const () as usize
}

/// Prepares for a `dlopen`.
pub fn expect() {
    if HAS_STARTED.load(Relaxed) {
        unnoticed(|| offer::resolve_by(NAME, before_calls_are_bound));
        offer::restore();
    }
}
