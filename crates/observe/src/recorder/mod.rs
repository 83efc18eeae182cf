//! Gathers what the daemon and Linux know of running programs: all of it with a [`Recorder`], or
//! only the recent past with a [`Watch`].

mod error;
mod record;
mod sampler;
mod stalls;
mod surveyor;
mod watch;

pub use error::RecordError;
pub use record::Recorder;
pub use sampler::EMULATOR_PROCESS;
pub use stalls::{LATENESS, StallDetector};
pub use watch::Watch;
