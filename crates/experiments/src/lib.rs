//! What compares gpuprio's bound with others, and what tries to break it.
//!
//! [`Method`] adds the equations of Wang et al. to the safe ones, and [`Baseline`] those for locks
//! and for the unmanaged driver. [`study`], [`acceptance`] and [`launches`] count how many random
//! task sets each accepts. [`hunt`] searches for a schedule that exceeds the safe bound.
#![forbid(unsafe_code)]

pub mod acceptance;
mod baselines;
mod generate;
pub mod hunt;
pub mod launches;
mod method;
mod paper;
pub mod study;

pub use baselines::Baseline;
pub use generate::Parameters;
pub use method::Method;
