//! Who may use the GPU, as a pure function of events and time.
//!
//! > The floor is the highest priority among busy processes. Every process
//! > below the floor is parked, unless it is exempt. Nobody else is.
//!
//! [`Scheduler`] applies that rule. [`Rule`] and [`terms_for`] say which
//! priority a process has.
#![forbid(unsafe_code)]

mod budget;
mod identity;
mod rules;
mod scheduler;
mod throttle;
mod units;

pub use budget::Budget;
pub use identity::Identity;
pub use rules::{Condition, PathPattern, Request, Rule, first_match, terms_for};
pub use scheduler::{Event, Full, Scheduler, Standing, Terms};
pub use units::{BadPriority, Pid, Priority, Time};
