//! `libgpuprio.so` under C clients. All but `native` also run for arm64; see `tests/lab/src/build.rs`.

mod bypass;
mod harmless;
mod hosts;
mod lookups;
mod modules;
mod names;
pub mod native;
mod segments;
mod stalls;
mod waiting;
