//! The thread that listens to the daemon, and looks for it again when it is gone.

use anyhow::Result;
use gpuprio_api::{Client, follow::Batch, status::Status};
use std::convert::Infallible;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

/// How often the list of processes is asked for, and a lost daemon looked for.
const REFRESH: Duration = Duration::from_millis(500);

pub enum Update {
    Status(Box<Status>),
    Batch(Batch),
    NoDaemon(anyhow::Error),
}

fn follow(client: &Client, updates: &SyncSender<Update>) -> Result<Infallible> {
    let mut follower = client.follow()?;
    let mut asked = None::<Instant>;
    loop {
        let batch = follower.next_batch()?;
        if asked.is_none_or(|at| at.elapsed() > REFRESH) {
            updates.send(Update::Status(client.status()?.into()))?;
            asked = Some(Instant::now());
        }
        updates.send(Update::Batch(batch))?;
    }
}

/// The thread ends once the receiver is dropped.
pub fn listen() -> Receiver<Update> {
    let (updates, receiver) = mpsc::sync_channel(256);
    std::thread::spawn(move || {
        let client = Client::default();
        loop {
            let Err(why) = follow(&client, &updates);
            if updates.send(Update::NoDaemon(why)).is_err() {
                return;
            }
            std::thread::sleep(REFRESH);
        }
    });
    receiver
}
