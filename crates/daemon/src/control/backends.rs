//! Moves to a better backend when one becomes possible, and away from a driver that has
//! gone. The clients stay, with their connections, rules and priorities.

use super::daemon::Daemon;
use super::refresh::Requests;
use super::registry::Event;
use crate::driver::{self, Choice, Driver};
use crate::{systemd, workers};
use gpuprio_api::status::Cause;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tracing::{info, warn};

/// An attempt that fails slowly is followed by this many times its length of rest.
const REST_FACTOR: u32 = 2;
const LONGEST_REST: Duration = Duration::from_secs(10);

/// Looks at the driver whenever it is asked to.
pub async fn serve(daemon: &Daemon, mut requests: Requests) {
    let mut next_attempt = Instant::now();
    loop {
        requests.begin_round();
        requests.end_round();
        requests.wait(None).await;
        if let Some(reason) = reason_to_leave(daemon.driver()).await {
            fall_back(daemon, reason).await;
        } else if daemon.choice.borrow().is_final() || Instant::now() < next_attempt {
            continue;
        }
        let start = Instant::now();
        try_wanted(daemon).await;
        next_attempt = Instant::now() + (REST_FACTOR * start.elapsed()).min(LONGEST_REST);
    }
}

async fn reason_to_leave(driver: Arc<dyn Driver>) -> Option<&'static str> {
    workers::run(move || driver.reason_to_leave()).await
}

/// A device has one opener, so the old backend goes before another is tried.
async fn fall_back(daemon: &Daemon, reason: &str) {
    let name = daemon.choice.borrow().backend;
    let detail = format!("backend {name} was given up, because {reason}");
    daemon.registry.tell(Event::Loss(Cause::Backend, detail));
    install(daemon, workers::run(driver::last_resort).await).await;
    daemon.engines.settle().await;
}

async fn try_wanted(daemon: &Daemon) {
    let wanted = daemon.registry.read().policy.settings.backend;
    let passed_over = match workers::run(move || driver::choose(wanted)).await {
        Ok(choice) if choice.backend != daemon.choice.borrow().backend => {
            return install(daemon, choice).await;
        }
        Ok(same) => same.passed_over,
        Err(why) => vec![why],
    };
    daemon.choice.borrow_mut().passed_over = passed_over;
}

async fn install(daemon: &Daemon, choice: Choice) {
    let driver = Arc::clone(&choice.driver);
    let parkers = workers::run(move || driver::parkers(&*driver)).await;
    let handovers = match parkers.and_then(|parkers| Ok(daemon.engines.install(parkers)?)) {
        Ok(handovers) => handovers,
        Err(error) => return warn!("backend {} does not work: {error}", choice.backend),
    };
    info!("moved to backend {}", choice.backend);
    systemd::report_backend(choice.backend);
    daemon.registry.tell(Event::NewDriver(Arc::clone(&choice.driver), handovers));
    let old = daemon.choice.replace(choice);
    // Closing the device can take long.
    workers::spawn(move || drop(old));
    daemon.discovery.new_driver.notify_one();
}
