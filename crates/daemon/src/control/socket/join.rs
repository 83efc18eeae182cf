//! An interposer's join, and the time until it hangs up.

use super::Refusal;
use super::connection::Peer;
use super::stream::Received;
use crate::activity::ActivitySource;
use crate::control::client::Join;
use crate::control::losses::Affected;
use crate::control::trust::Caller;
use crate::control::{Daemon, upkeep};
use crate::workers::{self, DroppedByWorker};
use gpuprio_linux::Process;
use gpuprio_policy::{Pid, Priority};
use gpuprio_protocol::Uuid;
use gpuprio_protocol::status::Cause;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::oneshot;

/// How long procfs may take to say who joins.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Membership {
    pid: Pid,
    activity: Arc<ActivitySource>,
    /// Ends when the registry drops the join.
    dropped: oneshot::Receiver<()>,
}

impl Membership {
    pub async fn keep_until(self, daemon: &Daemon, hang_up: impl Future<Output = ()>) {
        tokio::select! {
            () = hang_up => daemon.registry.borrow_mut().part(self.pid, &self.activity),
            _ = self.dropped => {}
        }
    }
}

/// Descriptors that are refused stay in `received`.
async fn adopt_page(
    received: &mut DroppedByWorker<Received>,
    gpus: Vec<Uuid>,
) -> Result<ActivitySource, Refusal> {
    let mut taken = std::mem::replace(received, DroppedByWorker::new(Received::default()));
    let job = workers::run(move || {
        let result = ActivitySource::from_client(&taken.descriptors.0, &gpus);
        if result.is_ok() {
            taken.descriptors.0.clear();
        }
        (result, taken)
    });
    let (result, returned) = job.await;
    *received = returned;
    Ok(result?)
}

pub async fn join(
    daemon: &Rc<Daemon>,
    process: Process,
    caller: Caller,
    asked: Option<Priority>,
    received: &mut DroppedByWorker<Received>,
) -> Result<Membership, Refusal> {
    let pid = process.pid();
    let gpus = daemon.registry.borrow().several_gpus();
    let activity = Arc::new(adopt_page(received, gpus.clone()).await?);
    daemon.registry.borrow().check_room(pid, caller)?;
    if process.has_ended() {
        return Err(gpuprio_linux::Error::ProcessEnded.into());
    }
    let process = upkeep::admit(daemon, process);
    // An `exec` must be seen before this join, or it would end it.
    let inspected = daemon.registry.borrow().clients[&pid].upkeep.inspection.refresh(PATIENCE);
    if !inspected.await && !process.has_ended() {
        return Err(Refusal::Unreadable(pid));
    }
    if daemon.registry.borrow().several_gpus() != gpus {
        return Err(Refusal::OtherGpus);
    }
    let (_open, dropped) = oneshot::channel();
    let join = Join { activity: Arc::clone(&activity), asked, caller, thread_terms: None, _open };
    daemon.registry.borrow_mut().join(&process, join)?;
    Ok(Membership { pid, activity, dropped })
}

pub fn note_refusal(daemon: &Daemon, peer: Peer, refusal: &Refusal) {
    if matches!(refusal, Refusal::Invisible(error) if error.is_gone()) && peer.pid != Pid(0) {
        return;
    }
    let mut registry = daemon.registry.borrow_mut();
    let affected = match registry.clients.get(&peer.pid) {
        Some(client) => client.affected(),
        None => Affected::unnamed(peer.pid, peer.caller.owner()),
    };
    let detail = format!("{refusal}, so it runs unmanaged");
    registry.losses.record(Cause::Join, Some(affected), 1, &detail);
}
