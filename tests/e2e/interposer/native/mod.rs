//! The tests of the interposer that do not run under qemu-user.

pub mod hook_table;
mod launch_log;
mod mayhem;
mod racing_waits;
mod real_driver;
mod watcher_thread;
