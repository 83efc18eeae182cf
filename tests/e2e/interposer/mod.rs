//! `libgpuprio.so` under C clients. These also run for arm64; see `lab/build.rs`.

mod bypass;
mod harmless;
mod hosts;
mod lookups;
mod modules;
mod names;
mod segments;
mod stalls;
mod waiting;
