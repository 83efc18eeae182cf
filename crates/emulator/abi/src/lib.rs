//! CUDA's results, handles and pointers, as the emulated driver and the stand-ins above
//! it take them from C, and the little that those libraries all need of their host.
#![allow(missing_docs, reason = "most items bear CUDA's own names")]

pub mod error;
pub mod ffi;
pub mod host;
