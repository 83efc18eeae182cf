//! A process that uses no CPU time can change nothing about itself, so it is looked at seldom.
//! That is done only for one whose next launch the engine would hear of.

use gpuprio_linux::Process;
use gpuprio_linux::clock::CpuClock;
use std::time::{Duration, Instant};

/// How long it must not have run.
const QUIET_TIME: Duration = Duration::from_secs(1);
/// Somebody else can still change its priority or its control group.
pub const DORMANT_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Dormancy {
    /// Its CPU time, and when that was first seen.
    seen: Option<(Duration, Instant)>,
    is_dormant: bool,
}

impl Dormancy {
    pub fn is_dormant(&self) -> bool {
        self.is_dormant
    }

    pub fn look(&mut self, process: &Process, is_eligible: bool) {
        let read = || CpuClock::of(process.pid()).ok().and_then(CpuClock::read);
        let cpu_time = is_eligible.then(read).flatten();
        if self.seen.map(|(known, _)| known) != cpu_time {
            self.seen = cpu_time.map(|time| (time, Instant::now()));
        }
        self.is_dormant = self.seen.is_some_and(|(_, since)| since.elapsed() >= QUIET_TIME);
    }
}
