//! What work on task sets needs beyond `gpuprio_analysis`, which has neither
//! files nor threads.
//!
//! [`TaskFile`] reads a task set, and [`rules`] writes its priorities as a policy.
//! [`search`], [`hunt`] and [`study`] spread simulations and analyses over all cores.
#![forbid(unsafe_code)]

mod file;
pub mod hunt;
mod matcher;
pub mod rules;
pub mod search;
pub mod study;
pub mod syntax;

pub use file::TaskFile;
pub use matcher::Match;
