//! The modules that were loaded with the program. They are never unloaded, and
//! the loader searches them first and in this order, so no lock is needed.

use super::elf::{Module, Segments, Tables};
use std::ffi::CStr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Any beyond these are treated as if they had been loaded later.
const CAPACITY: usize = 1024;

static MODULES: [[AtomicUsize; 4]; CAPACITY] =
    [const { [const { AtomicUsize::new(0) }; 4] }; CAPACITY];
static COUNT: AtomicUsize = AtomicUsize::new(0);

/// Makes the list, with no allocation and no system call. `arrival` has it made
/// before the first constructor, unless `dlopen` or CUDA is called even earlier.
pub fn record() {
    if COUNT.load(Acquire) != 0 {
        return;
    }
    let mut count = 0;
    Segments::find(|segments, _| {
        if let Some((module, words)) = segments.module().zip(MODULES.get(count)) {
            let [base, dynamic, start, end] = words;
            base.store(module.base, Relaxed);
            dynamic.store(module.dynamic, Relaxed);
            start.store(module.start, Relaxed);
            end.store(module.end, Relaxed);
            count += 1;
        }
        false
    });
    let _ = COUNT.compare_exchange(0, count, Release, Relaxed);
}

pub fn modules() -> impl Iterator<Item = Module> {
    record();
    MODULES.iter().take(COUNT.load(Acquire)).map(|[base, dynamic, start, end]| Module {
        tables: Tables { base: base.load(Relaxed), dynamic: dynamic.load(Relaxed) },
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

pub fn own() -> Option<Module> {
    module_at(own_address())
}

pub fn is_ours(address: usize) -> bool {
    own().is_some_and(|module| module.contains(address))
}

pub fn after_us() -> impl Iterator<Item = Module> {
    modules().skip_while(|module| !module.contains(own_address())).skip(1)
}

/// The first function of that name after ours.
pub fn next(name: &CStr, version: Option<&CStr>) -> Option<usize> {
    after_us().find_map(|module| module.definition(name, version))
}
