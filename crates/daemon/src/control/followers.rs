//! Sends the recorder's batches to `top`, `trace` and `profile`. One that reads
//! too slowly loses batches, and is told how much they held.

use super::recorder::Recording;
use super::refusal::Refusal;
use super::trust::{Caller, Owner};
use gpuprio_api::follow::{Batch, Track};
use gpuprio_core::Pid;
use tokio::sync::mpsc;

/// How many batches may wait for one follower.
const BACKLOG: usize = 100;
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
pub struct Followers(Vec<Follower>);

impl Follower {
    fn send(&mut self, recording: &Recording) {
        let Recording { batch, subjects, .. } = recording;
        let is_visible = |it: &&Track| self.caller.may_inspect(subjects[&Pid(it.pid)].who.owner);
        let batch = Batch {
            time: batch.time,
            lost: batch.lost.saturating_add(self.lost),
            calls: batch.calls.clone(),
            tracks: batch.tracks.iter().filter(is_visible).cloned().collect(),
            gpus: batch.gpus.clone(),
        };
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
        &mut self,
        caller: Caller,
        wants_bursts: bool,
    ) -> Result<mpsc::Receiver<String>, Refusal> {
        let all = &mut self.0;
        let own = all.iter().filter(|other| other.caller.tenant() == caller.tenant()).count();
        let untrusted = all.iter().filter(|other| !other.caller.is_trusted()).count();
        if own >= PER_USER || (untrusted >= UNTRUSTED && !caller.is_trusted()) {
            return Err(Refusal::TooManyFollowers);
        }
        let (lines, receiver) = mpsc::channel(BACKLOG);
        all.push(Follower { caller, lines, lost: 0, wants_bursts });
        Ok(receiver)
    }

    /// Forgets those that have gone. Returns whether any is left.
    pub fn any_is_left(&mut self) -> bool {
        self.0.retain(|follower| !follower.lines.is_closed());
        !self.0.is_empty()
    }

    pub fn want_bursts_of(&self, owner: Owner) -> bool {
        self.0.iter().any(|one| one.wants_bursts && one.caller.may_inspect(owner))
    }

    pub fn send(&mut self, recording: &Recording) {
        for follower in &mut self.0 {
            follower.send(recording);
        }
    }
}
