//! The interposer in C programs. These tests also run on arm64.

mod harmless;
mod lookups;
mod modules;
mod segments;
