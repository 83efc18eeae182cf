//! The modules that were loaded with the program. They are never unloaded, and
//! the loader searches them first and in this order, so no lock is needed.
#![allow(unsafe_code)]

use super::elf::Module;
use libc::{c_int, c_void, dl_phdr_info};
use std::ffi::CStr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Any beyond these are treated as if they had been loaded later.
const CAPACITY: usize = 1024;

static MODULES: [[AtomicUsize; 4]; CAPACITY] =
    [const { [const { AtomicUsize::new(0) }; 4] }; CAPACITY];
static COUNT: AtomicUsize = AtomicUsize::new(0);

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = record;

/// Makes the list, with no allocation and no system call. Our constructor does
/// so, unless an earlier one has called `dlopen` or CUDA.
pub extern "C" fn record() {
    if COUNT.load(Acquire) != 0 {
        return;
    }
    let mut count = 0_usize;
    // SAFETY: `count` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(append), (&raw mut count).cast()) };
    let _ = COUNT.compare_exchange(0, count, Release, Relaxed);
}

unsafe extern "C" fn append(info: *mut dl_phdr_info, _: usize, count: *mut c_void) -> c_int {
    // SAFETY: `info` is the loader's, and `count` is the one that `record` passes.
    let (info, count) = unsafe { (&*info, &mut *count.cast::<usize>()) };
    // SAFETY: the loader gives the module's segments and their number.
    let segments = unsafe { std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()) };
    let module = Module::from_segments(info.dlpi_addr as usize, segments);
    if let Some((module, words)) = module.zip(MODULES.get(*count)) {
        let [base, dynamic, start, end] = words;
        base.store(module.base, Relaxed);
        dynamic.store(module.dynamic, Relaxed);
        start.store(module.start, Relaxed);
        end.store(module.end, Relaxed);
        *count += 1;
    }
    0
}

pub fn modules() -> impl Iterator<Item = Module> {
    record();
    MODULES.iter().take(COUNT.load(Acquire)).map(|[base, dynamic, start, end]| Module {
        base: base.load(Relaxed),
        dynamic: dynamic.load(Relaxed),
        start: start.load(Relaxed),
        end: end.load(Relaxed),
    })
}

pub fn module_at(address: usize) -> Option<Module> {
    modules().find(|module| module.contains(address))
}

fn own_address() -> usize {
    record as *const () as usize
}

pub fn is_ours(address: usize) -> bool {
    module_at(address).is_some_and(|module| module.contains(own_address()))
}

/// The first definition after ours.
pub fn next(name: &CStr, version: Option<&CStr>) -> Option<usize> {
    let mut after_us = modules().skip_while(|module| !module.contains(own_address())).skip(1);
    after_us.find_map(|module| module.definition(name, version))
}
