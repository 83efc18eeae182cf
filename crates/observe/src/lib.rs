//! From running programs to their task set, and to where they depart from one.
//!
//! [`recorder`] gathers the events, and [`running`] compares a set with the daemon that runs. The
//! other modules are pure: they read no procfs and no clock, and start no thread. [`profile`] makes
//! a task set of the events, and [`verify`] compares them with one. Times are nanoseconds of
//! `CLOCK_MONOTONIC`.
#![forbid(unsafe_code)]

pub mod activity;
pub mod profile;
pub mod recorder;
pub mod running;
mod segments;
mod stalls;
mod times;
pub mod verify;

pub use stalls::Stalls;
pub use times::WATCHER_DELAY;
