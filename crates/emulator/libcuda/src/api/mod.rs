//! The entry points. `build.rs` exports each function and alias named `cu…`.
//! One with a `PT` parameter also serves the `_ptsz` or `_ptds` form.
#![allow(non_snake_case)]

pub mod context;
pub mod copy;
pub mod device;
pub mod event;
pub mod graph;
pub mod green;
pub mod ipc;
pub mod launch;
pub mod lookup;
pub mod memory;
pub mod module;
pub mod resource;
pub mod stream;
pub mod value;

use crate::error::{NOT_SUPPORTED, Status};

/// Every other documented entry point.
pub extern "C" fn unsupported() -> Status {
    Err(NOT_SUPPORTED)
}
