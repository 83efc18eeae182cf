//! Takes the recorder's batches to the followers and to the record of incidents.

use super::daemon::Daemon;
use super::refresh::Requests;
use super::refusal::Refusal;
use super::registry::Event;
use super::trust::Caller;
use gpuprio_linux::clock;
use std::time::{Duration, Instant};
use tokio::sync::mpsc;

/// The least time between two batches, with followers and without.
const FOLLOWED_INTERVAL: Duration = Duration::from_millis(20);
const INTERVAL: Duration = Duration::from_millis(50);
/// All of this takes at most this fraction of a core.
const SHARE: u32 = 20;

/// The lines for a new follower, from now on.
pub fn follow(
    daemon: &Daemon,
    caller: Caller,
    wants_bursts: bool,
) -> Result<mpsc::Receiver<String>, Refusal> {
    catch_up(daemon);
    let lines = daemon.watch.followers.borrow_mut().add(caller, wants_bursts)?;
    daemon.registry.tell(Event::FollowerCame);
    daemon.watch.refresher.nudge();
    Ok(lines)
}

/// One round. Returns whether anybody follows.
pub fn catch_up(daemon: &Daemon) -> bool {
    let mut followers = daemon.watch.followers.borrow_mut();
    let is_followed = followers.any_is_left();
    let recording = daemon.registry.take_recording(|owner| followers.want_bursts_of(owner));
    if let Some(recording) = &recording {
        followers.send(recording);
    }
    if !is_followed {
        daemon.registry.tell(Event::FollowersLeft);
    }
    let losses = daemon.registry.take_new_losses();
    daemon.watch.incidents.borrow_mut().take(recording, losses);
    is_followed
}

/// Sleeps while nothing can happen unannounced.
pub async fn serve(daemon: &Daemon, mut requests: Requests) {
    loop {
        requests.begin_round();
        let start = Instant::now();
        let is_followed = catch_up(daemon);
        requests.end_round();
        let interval = if is_followed { FOLLOWED_INTERVAL } else { INTERVAL };
        tokio::time::sleep(interval.max(SHARE * start.elapsed())).await;
        if !is_followed && !daemon.registry.read().recorder.must_be_polled() {
            let next = daemon.watch.incidents.borrow().next_change();
            requests.wait(next.map(|time| time.saturating_sub(clock::now()))).await;
        }
    }
}
