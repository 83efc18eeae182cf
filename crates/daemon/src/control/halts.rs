//! Takes the GPU from a holder that cannot go on, and gives it back when it can.

use super::Daemon;
use super::client::Client;
use crate::inspect::{Halt, HaltCheck};
use crate::workers;
use gpuprio_linux::Process;
use gpuprio_linux::clock::CpuClock;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Any halt is certain after at most four checks, and so within 100 ms.
const INTERVAL: Duration = Duration::from_millis(20);
/// The checks go on for this long without a holder, so that the engine seldom has to wake us.
const LULL: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct HaltState {
    /// What the last check saw.
    seen: Option<Halt>,
    certain: Option<Halt>,
    is_being_checked: bool,
    /// The process's CPU time at the last check.
    cpu_time: Option<Duration>,
}

impl HaltState {
    pub fn reason(&self) -> Option<Halt> {
        self.certain
    }

    /// Returns whether the verdict has changed.
    fn note(&mut self, seen: Option<Halt>) -> bool {
        let before = self.certain;
        self.certain = seen.filter(|halt| !halt.may_be_brief() || self.seen == seen);
        self.seen = seen;
        self.certain != before
    }

    /// Whether the process has run since the last call.
    fn has_run(&mut self, process: &Process) -> bool {
        let cpu_time = CpuClock::of(process.pid()).ok().and_then(CpuClock::read);
        std::mem::replace(&mut self.cpu_time, cpu_time) != cpu_time
    }
}

/// Checks the holders, and puts the engine's losses on record. Sleeps while nobody is busy.
pub async fn serve(daemon: &Rc<Daemon>) {
    loop {
        daemon.engines.await_busy().await;
        let mut last_need = Instant::now();
        while last_need.elapsed() < LULL {
            super::dormancy::notice_stirring(daemon);
            tokio::time::sleep(INTERVAL).await;
            check_holders(daemon);
            let mut registry = daemon.registry.borrow_mut();
            registry.record_client_losses();
            if registry.clients.values().any(needs_check) {
                last_need = Instant::now();
            }
        }
    }
}

fn needs_check(client: &Client) -> bool {
    client.sides.any(|status| &status.is_busy) || client.halt.reason().is_some()
}

fn check_holders(daemon: &Rc<Daemon>) {
    let mut registry = daemon.registry.borrow_mut();
    let mut changed = Vec::new();
    for (pid, client) in &mut registry.clients {
        if !needs_check(client) {
            client.halt.seen = None;
            continue;
        }
        let halt = &mut client.halt;
        let has_run = halt.has_run(&client.process);
        if !halt.is_being_checked {
            halt.is_being_checked = true;
            let process = Arc::clone(&client.process);
            tokio::task::spawn_local(check(Rc::clone(daemon), process, HaltCheck { has_run }));
        } else if !has_run && halt.note(Some(Halt::Blocked)) {
            // Even procfs waits for it, as it does for a process that hangs in `exec`.
            changed.push(*pid);
        }
    }
    for pid in changed {
        registry.reconfigure(pid);
    }
}

async fn check(daemon: Rc<Daemon>, process: Arc<Process>, check: HaltCheck) {
    let checked = Arc::clone(&process);
    let seen = workers::run(move || check.run(&checked)).await;
    let mut registry = daemon.registry.borrow_mut();
    let Some(client) = registry.client_of(&process) else { return };
    client.halt.is_being_checked = false;
    // After an error the last verdict stands.
    if seen.is_ok_and(|seen| client.halt.note(seen)) {
        registry.reconfigure(process.pid());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_halt_that_may_be_brief_counts_when_it_is_seen_twice() {
        let mut state = HaltState::default();
        assert!(!state.note(Some(Halt::Traced)) && !state.note(None));
        assert!(!state.note(Some(Halt::Traced)) && state.note(Some(Halt::Traced)));
        assert!(state.note(None) && state.note(Some(Halt::Frozen)));
        assert_eq!(state.reason(), Some(Halt::Frozen));
    }
}
