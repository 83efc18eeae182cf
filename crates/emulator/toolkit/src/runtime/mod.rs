//! CUDA's runtime API. Its streams, events and graphs are the driver's own handles.

mod context;
mod copy;
mod device;
mod errors;
mod event;
mod fatbin;
mod graph;
mod kernel;
mod launch;
mod memory;
mod properties;
mod registry;
mod stream;
mod variable;
mod version;

pub use context::enter;
pub use copy::{DEFAULT_DIRECTION, Rows, copy_rows};
pub use errors::remember;
pub use version::newest_version;

use crate::error::Status;
use crate::lacking;

fn answer(name: &str, status: Status) -> u32 {
    let Err(error) = status else { return 0 };
    lacking::tell_if_lacking(name, status);
    remember(error);
    error.0.get()
}

#[crate::apply(export)]
fn runtime_lacks(name: crate::ffi::In<std::ffi::c_char>, result: usize) -> usize {
    remember(crate::error::NOT_SUPPORTED);
    lacking::tell_of(name);
    result
}
