//! Takes the GPU from a holder that cannot go on, and gives it back when it can.

use super::client::Client;
use super::daemon::Daemon;
use super::registry::{ClientEvent, Event};
use crate::inspect::HaltCheck;
use crate::workers;
use gpuprio_linux::Process;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Any halt is certain after at most four checks, and so within 100 ms.
const INTERVAL: Duration = Duration::from_millis(20);
/// The checks go on for this long without a holder, so that the engine seldom has to wake us.
const LULL: Duration = Duration::from_millis(250);

/// Checks the holders, and puts the engine's losses on record. Sleeps while nobody is busy.
pub async fn serve(daemon: &Rc<Daemon>) {
    loop {
        daemon.engines.await_busy().await;
        let mut last_need = Instant::now();
        while last_need.elapsed() < LULL {
            daemon.registry.tell(Event::Busy);
            tokio::time::sleep(INTERVAL).await;
            for (process, halt_check) in daemon.registry.begin_halt_checks() {
                tokio::task::spawn_local(check(Rc::clone(daemon), process, halt_check));
            }
            daemon.registry.tell(Event::Recount);
            if daemon.registry.read().recorder.is_recording() {
                daemon.watch.refresher.nudge();
            }
            if daemon.registry.read().clients.values().any(needs_check) {
                last_need = Instant::now();
            }
        }
    }
}

fn needs_check(client: &Client) -> bool {
    client.sides.any(|status| &status.is_busy) || client.halt.reason().is_some()
}

async fn check(daemon: Rc<Daemon>, process: Arc<Process>, check: HaltCheck) {
    let checked = Arc::clone(&process);
    let seen = workers::run(move || check.run(&checked)).await;
    daemon.registry.tell_of(&process, ClientEvent::HaltChecked(seen));
}
