//! Finding the driver's functions for the calls that we make ourselves.

use super::loader::Library;
use crate::cuda::Driver;

/// The loaded driver, once it has started. `function` is one of its own, or of a
/// library above it.
pub fn find_driver(function: usize) -> Option<Driver> {
    let has_driver = |library: &Library| library.symbol(c"cuInit").is_some();
    let library = Library::driver().or_else(|| Library::containing(function).filter(has_driver))?;
    let driver = Driver::new(|name| library.symbol(name));
    library.keep_loaded();
    Some(driver)
}
