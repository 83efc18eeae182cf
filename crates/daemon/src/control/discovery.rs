//! Finds the GPU's users in the driver's own list.

use super::client::DORMANT_INTERVAL;
use super::daemon::Daemon;
use super::rate_limit::{SHARE, rest};
use super::refresh::Requests;
use super::registry::Event;
use super::upkeep;
use crate::driver::{ContextId, Driver};
use crate::{Error, sys, workers};
use gpuprio_api::status::Cause;
use gpuprio_core::Pid;
use gpuprio_linux::{Process, clock};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

/// Nothing signals that a context was closed, so the list is read this often.
const INTERVAL: Duration = Duration::from_millis(100);

/// What keeps a round from being complete.
#[derive(Debug, thiserror::Error)]
enum Trouble {
    #[error("{0}; trying again")]
    Driver(crate::driver::Error),
    #[error("process {0} uses the GPU, but is not scheduled yet: {1}")]
    Process(Pid, gpuprio_linux::Error),
}

pub async fn serve(daemon: &Rc<Daemon>, mut requests: Requests) -> Result<(), Error> {
    loop {
        tokio::select! {
            biased;
            () = daemon.discovery.new_driver.notified() => {}
            result = follow(daemon, daemon.driver(), &mut requests) => return result,
        }
    }
}

/// Reads the list at the start, whenever there may be a new user, and on request.
async fn follow(
    daemon: &Rc<Daemon>,
    driver: Arc<dyn Driver>,
    requests: &mut Requests,
) -> Result<(), Error> {
    let arrivals = driver.arrivals().map(sys::watch).transpose()?;
    let mut share = SHARE;
    let mut was_in_trouble = false;
    loop {
        requests.begin_round();
        let must_be_polled = driver.must_be_polled();
        let driver = Arc::clone(&driver);
        let ended = daemon.discovery.ended.take();
        let (users, cost) =
            workers::run(move || clock::with_cost(|| driver.find_users(&ended))).await;
        let trouble = users.map_err(Trouble::Driver).and_then(|users| take(daemon, users)).err();
        if let Some(trouble) = &trouble
            && !was_in_trouble
        {
            let cause = match trouble {
                Trouble::Driver(_) => Cause::Driver,
                Trouble::Process(..) => Cause::Unreadable,
            };
            daemon.registry.tell(Event::Loss(cause, trouble.to_string()));
        }
        was_in_trouble = trouble.is_some();
        requests.end_round();
        share.charge(clock::now(), cost);
        rest(&share).await;

        let has_users = daemon.registry.read().clients.values().any(|c| !c.contexts.is_empty());
        let pause = if was_in_trouble || must_be_polled {
            Some(INTERVAL)
        } else if daemon.registry.read().is_dormant() {
            has_users.then_some(DORMANT_INTERVAL)
        } else {
            has_users.then_some(INTERVAL)
        };
        let asked = requests.wait(pause);
        match &arrivals {
            Some(arrivals) => tokio::select! {
                ready = arrivals.readable() => ready?.clear_ready(),
                () = asked => {}
            },
            None => asked.await,
        }
    }
}

/// Takes all that can be taken, whoever cannot.
fn take(daemon: &Rc<Daemon>, mut users: BTreeMap<Pid, Vec<ContextId>>) -> Result<(), Trouble> {
    // The list may be older than their end.
    users.retain(|pid, _| !daemon.discovery.ended.borrow().contains(pid));
    let mut result = Ok(());
    for pid in users.keys() {
        if daemon.registry.read().clients.contains_key(pid) {
            continue;
        }
        match Process::open(*pid) {
            Ok(process) => drop(upkeep::admit(daemon, process)),
            Err(error) if error.is_gone() => daemon.remove_exited(*pid),
            Err(error) => result = Err(Trouble::Process(*pid, error)),
        }
    }
    daemon.registry.tell(Event::Listed(users));
    result
}
