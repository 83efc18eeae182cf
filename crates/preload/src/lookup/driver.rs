//! Finding the driver's functions for the calls that we make ourselves.
#![allow(unsafe_code)]

use super::elf::Module;
use super::loader::{self, DRIVER_NAME, Library};
use super::startup;
use crate::driver::Driver;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

/// A driver that was loaded after the start.
struct LateDriver {
    module: Module,
    identity: usize,
}

/// Its few words are never freed, because a reader takes no lock.
static LATE_DRIVER: AtomicPtr<LateDriver> = AtomicPtr::new(null_mut());
/// An address in the driver that we use, until we hold a reference to it.
static TO_KEEP: AtomicUsize = AtomicUsize::new(0);

fn late_driver() -> Option<&'static LateDriver> {
    // SAFETY: the pointer is null or from a leaked box.
    unsafe { LATE_DRIVER.load(Acquire).as_ref() }
}

fn is_driver(module: &Module) -> bool {
    module.soname() == Some(DRIVER_NAME)
}

/// The loaded driver. `function` is one of its own, or of a
/// library above it. The driver stays loaded from now on.
pub fn find_driver(function: usize) -> Option<Driver> {
    let known = startup::modules()
        .find(is_driver)
        .or_else(|| late_driver().map(|driver| driver.module))
        .filter(|module| module.definition(c"cuInit", None).is_some());
    let Some(module) = known else { return ask_loader(function) };
    // Taking a reference needs the loader's lock, so that is left to the next `dlclose`.
    TO_KEEP.store(module.start, Release);
    // A shim may leave most functions to a library that it needs.
    Some(Driver::new(|name| module.definition(name, None).or_else(|| startup::next(name, None))))
}

/// For a driver that has another name, or that no look-up has shown us.
fn ask_loader(function: usize) -> Option<Driver> {
    let has_driver = |library: &Library| library.symbol(c"cuInit").is_some();
    let library = Library::driver().or_else(|| Library::containing(function).filter(has_driver))?;
    let driver = Driver::new(|name| library.symbol(name));
    library.keep_loaded();
    Some(driver)
}

/// Notes the driver if `function` is its own. Call it only where the loader has
/// just been asked, or for a function from the start.
pub fn note_function(function: usize) {
    if late_driver().is_some() || startup::module_at(function).is_some() {
        return;
    }
    if let Some(module) = loader::module_at(function).filter(is_driver) {
        let driver = LateDriver { module, identity: loader::identity_at(module.start) };
        LATE_DRIVER.store(Box::into_raw(Box::new(driver)), Release);
    }
}

pub fn is_late() -> bool {
    late_driver().is_some()
}

/// Takes a reference to the driver that [`find_driver`] has returned.
pub fn keep_if_used() {
    let address = TO_KEEP.load(Acquire);
    if address == 0 {
        return;
    }
    if let Some(library) = Library::containing(address) {
        library.keep_loaded();
    }
    let _ = TO_KEEP.compare_exchange(address, 0, AcqRel, Acquire);
}

pub fn forget_if_unloaded() {
    if let Some(driver) = late_driver()
        && loader::identity_at(driver.module.start) != driver.identity
    {
        let unloaded = std::ptr::from_ref(driver).cast_mut();
        let _ = LATE_DRIVER.compare_exchange(unloaded, null_mut(), AcqRel, Acquire);
    }
}
