//! Sends the recorder's batches to `top`, `trace` and `profile`. One that reads
//! too slowly loses batches, and is told how much they held.

use super::recorder::Recording;
use super::refusal::Refusal;
use super::registry::{Event, RegistryOwner};
use super::trust::Caller;
use std::cell::RefCell;
use std::time::{Duration, Instant};
use tokio::sync::{Notify, mpsc};

const INTERVAL: Duration = Duration::from_millis(20);
/// How many batches may wait for one follower.
const BACKLOG: usize = 100;
/// All followers together get at most this fraction of a core.
const SHARE: u32 = 20;
/// The most followers of one user or container, and of all that are not trusted.
const PER_USER: usize = 8;
const UNTRUSTED: usize = 32;

struct Follower {
    caller: Caller,
    lines: mpsc::Sender<String>,
    lost: u64,
    wants_bursts: bool,
}

#[derive(Default)]
pub struct Followers {
    all: RefCell<Vec<Follower>>,
    arrival: Notify,
}

impl Follower {
    fn send(&mut self, recording: &Recording) {
        let mut batch = recording.batch.clone();
        let visible = recording.tracks.iter().filter(|(owner, _)| self.caller.may_inspect(*owner));
        batch.tracks = visible.map(|(_, track)| track.clone()).collect();
        batch.lost = batch.lost.saturating_add(self.lost);
        if let Ok(room) = self.lines.try_reserve()
            && let Ok(line) = serde_json::to_string(&batch)
        {
            room.send(line + "\n");
            self.lost = 0;
        } else {
            self.lost = batch.weight();
        }
    }
}

impl Followers {
    /// The lines for a new follower, from now on.
    pub fn add(
        &self,
        registry: &RegistryOwner,
        caller: Caller,
        wants_bursts: bool,
    ) -> Result<mpsc::Receiver<String>, Refusal> {
        let mut all = self.all.borrow_mut();
        let own = all.iter().filter(|other| other.caller.tenant() == caller.tenant()).count();
        let untrusted = all.iter().filter(|other| !other.caller.is_trusted()).count();
        if own >= PER_USER || (untrusted >= UNTRUSTED && !caller.is_trusted()) {
            return Err(Refusal::TooManyFollowers);
        }
        let (lines, receiver) = mpsc::channel(BACKLOG);
        all.push(Follower { caller, lines, lost: 0, wants_bursts });
        registry.tell(Event::FollowerCame);
        self.arrival.notify_one();
        Ok(receiver)
    }

    /// Sleeps while there is no follower.
    pub async fn serve(&self, registry: &RegistryOwner) {
        loop {
            let start = Instant::now();
            if self.send_batch(registry) {
                tokio::time::sleep(INTERVAL.max(SHARE * start.elapsed())).await;
            } else {
                self.arrival.notified().await;
            }
        }
    }

    /// Returns whether anybody follows.
    fn send_batch(&self, registry: &RegistryOwner) -> bool {
        let mut all = self.all.borrow_mut();
        all.retain(|follower| !follower.lines.is_closed());
        if all.is_empty() {
            registry.tell(Event::FollowersLeft);
        }
        let wants_bursts =
            |owner| all.iter().any(|one| one.wants_bursts && one.caller.may_inspect(owner));
        let Some(recording) = registry.take_recording(wants_bursts) else { return false };
        for follower in all.iter_mut() {
            follower.send(&recording);
        }
        true
    }
}
