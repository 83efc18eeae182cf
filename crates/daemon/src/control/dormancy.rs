//! A process that uses no CPU time can change nothing about itself, so it is looked at seldom.
//! That is done only for one whose next launch the engine would hear of.

use super::Daemon;
use gpuprio_linux::Process;
use gpuprio_linux::clock::CpuClock;
use std::time::{Duration, Instant};

/// How long it must not have run.
const QUIET_TIME: Duration = Duration::from_secs(1);
/// Somebody else can still change its priority or its control group.
pub const INTERVAL: Duration = Duration::from_secs(2);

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

/// Goes back to the usual pace for each dormant client that has run.
pub fn notice_stirring(daemon: &Daemon) {
    let mut registry = daemon.registry.borrow_mut();
    for client in registry.clients.values_mut().filter(|client| client.dormancy.is_dormant()) {
        client.dormancy.look(&client.process, true);
        if !client.dormancy.is_dormant() {
            client.upkeep.inspection.nudge();
            client.upkeep.handle_search.nudge();
            daemon.discovery.refresher.nudge();
        }
    }
}
