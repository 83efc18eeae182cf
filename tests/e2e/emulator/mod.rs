//! The emulator itself, on which the other tests stand.

mod driver;
mod machine_programs;
mod runtime;
