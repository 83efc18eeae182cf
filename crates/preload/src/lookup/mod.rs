//! The three routes to the driver: the dynamic linker, `dlsym` and
//! `cuGetProcAddress`. On each, the program gets a hook just when it would have
//! got a function, and the hook calls that function.
//!
//! The loader holds its lock while constructors run, so a CUDA call must not ask
//! it anything. `startup` and `elf` answer for the modules that were loaded at the
//! start. For a later one `loader` is asked once, and `bindings` keeps the answers
//! until `dlclose` finds that they no longer hold.
//!
//! The exports also catch what was never a call of CUDA. `arrival` learns of each
//! module that is loaded, `offer` takes away the exports that would stand for nothing,
//! `repair` puts displaced bindings back, and `dladdr` looks through a hook.

mod arrival;
mod bindings;
mod dladdr;
mod dlclose;
mod dlopen;
mod dlsym;
mod driver;
mod elf;
mod loaded;
mod loader;
mod next;
mod offer;
mod proc_address;
mod repair;
mod scope;
mod startup;

pub use driver::find_driver;
pub use next::{bound_definition, next_definition};
pub use proc_address::get_proc_address;

use crate::hooks;

/// Exports `$name`, which is `$function` with the return address as one more argument.
/// The two registers are that argument's, on x86-64 and on aarch64.
macro_rules! export_with_caller {
    ($name:ident, $function:ident, $x86:literal, $arm:literal) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        extern "C" fn $name() {
            #[cfg(target_arch = "x86_64")]
            std::arch::naked_asm!(concat!("mov ", $x86, ", [rsp]"), "jmp {}", sym $function);
            #[cfg(target_arch = "aarch64")]
            std::arch::naked_asm!(concat!("mov ", $arm, ", x30"), "b {}", sym $function);
        }
    };
}
use export_with_caller;

/// The hook for `function`. Where the export reaches it from every caller and for
/// good, that is the one, so that pointers which were equal stay equal.
fn hook_for(row: usize, function: usize) -> usize {
    if next::common_definition(row) == Some(function) {
        hooks::export(row)
    } else {
        hooks::wrap(row, function)
    }
}
