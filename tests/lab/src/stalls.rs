//! The only excuse for being late: the hypervisor took a core away.

use gpuprio_api::follow::Span;
use gpuprio_observe::Stalls;
use gpuprio_observe::recorder::StallDetector;
use std::ops::Range;
use std::time::Duration;

/// Keeps a record of the machine's stalls. Its threads would show in a profile.
pub struct StallWatch {
    detector: StallDetector,
    stalls: Stalls,
}

impl StallWatch {
    pub fn start() -> Self {
        Self { detector: StallDetector::start(Duration::from_millis(1)), stalls: Stalls::default() }
    }

    /// The nanoseconds that all cores together have lost in the stalls that touch `times`.
    pub fn during(&mut self, times: &Range<u64>) -> u64 {
        self.detector.collect(&mut self.stalls);
        self.stalls.during(&Span::new(times.start, times.end))
    }
}
