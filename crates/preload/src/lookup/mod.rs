//! The three routes to the driver: the dynamic linker, `dlsym` and
//! `cuGetProcAddress`. On each, the program gets a hook just when it would have
//! got a function, and the hook calls that function.
//!
//! The loader holds its lock while constructors run, so a CUDA call must not ask
//! it anything. `startup` and `elf` answer for the modules that were loaded at the
//! start. For a later one `loader` is asked once, and `bindings` keeps the answers
//! until `dlclose` finds that they no longer hold.

mod bindings;
mod dlclose;
mod dlopen;
mod dlsym;
mod driver;
mod elf;
mod loader;
mod next;
mod proc_address;
mod scope;
mod startup;

pub use driver::find_driver;
pub use next::{bound_definition, next_definition};
pub use proc_address::get_proc_address;

use crate::hooks;

/// The hook for `function`. Where the export reaches it from every caller and for
/// good, that is the one, so that pointers which were equal stay equal.
fn hook_for(row: usize, function: usize) -> usize {
    if next::common_definition(row) == Some(function) {
        hooks::export(row)
    } else {
        hooks::wrap(row, function)
    }
}
