//! Following the daemon for a time, or until a signal says that it is enough.

use crate::interrupt::Interrupt;
use gpuprio_api::{Client, Follower, Result, follow::Batch};
use gpuprio_linux::clock;
use std::time::Duration;

/// The daemon's batches. If it goes away, the last item is an error.
pub struct Batches {
    /// `None` after the last item.
    follower: Option<Follower>,
    end: Option<u64>,
    interrupt: Interrupt,
}

pub fn batches(length: Option<Duration>, interrupt: Interrupt) -> Result<Batches> {
    Ok(Batches::of(Client::default().follow()?, length, interrupt))
}

/// The same, with what each thread launches.
pub fn batches_with_threads(length: Option<Duration>, interrupt: Interrupt) -> Result<Batches> {
    Ok(Batches::of(Client::default().follow_threads()?, length, interrupt))
}

impl Batches {
    fn of(follower: Follower, length: Option<Duration>, interrupt: Interrupt) -> Self {
        let end = length.map(|length| clock::nanos(clock::now() + length));
        Self { follower: Some(follower), end, interrupt }
    }
}

impl Iterator for Batches {
    type Item = Result<Batch>;

    fn next(&mut self) -> Option<Self::Item> {
        let item = self.follower.as_mut()?.next_batch();
        let is_last = match &item {
            Ok(batch) => self.interrupt.has_come() || self.end.is_some_and(|end| batch.time >= end),
            Err(_) => true,
        };
        if is_last {
            self.follower = None;
        }
        Some(item)
    }
}
