//! The three routes to the driver: the dynamic linker, `dlsym` and
//! `cuGetProcAddress`. On each, the program gets a hook just when it would have
//! got a function, and the hook calls that function.

mod dlsym;
mod driver;
mod loader;
mod next;
mod proc_address;

pub use driver::find_driver;
pub use next::{known_definition, next_definition};
pub use proc_address::get_proc_address;

use crate::hooks::{self, HOOKS};

/// The hook for `function`. Where the export would reach it, that is the one,
/// so that pointers which were equal stay equal.
fn hook_for(row: usize, function: usize) -> usize {
    let is_next = !HOOKS[row].is_runtime() && loader::next(HOOKS[row].symbol) == Some(function);
    if is_next { hooks::export(row) } else { hooks::wrap(row, function) }
}
