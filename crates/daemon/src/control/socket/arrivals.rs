//! Keeps a request from overtaking a join that came before it. A program may start
//! CUDA and at once ask for its status, while workers are still at its join.

use std::collections::BTreeSet;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

/// An earlier join is waited for until it is this old.
const PATIENCE: Duration = Duration::from_millis(200);

/// When each connection began to speak, for those that may yet turn out to be joins.
#[derive(Default)]
pub struct Arrivals(watch::Sender<BTreeSet<Instant>>);

/// Later requests wait until this is dropped.
pub struct Arrival<'a> {
    arrivals: &'a Arrivals,
    time: Instant,
}

impl Arrivals {
    pub fn add(&self) -> Arrival<'_> {
        let mut time = Instant::now();
        self.0.send_modify(|times| {
            while !times.insert(time) {
                time += Duration::from_nanos(1);
            }
        });
        Arrival { arrivals: self, time }
    }
}

impl Arrival<'_> {
    /// It is no join. Waits for those that came before it.
    pub async fn give_way(self) {
        let time = self.time;
        let mut times = self.arrivals.0.subscribe();
        drop(self);
        let Some(last_earlier) = times.borrow().range(..time).next_back().copied() else { return };
        let recent = last_earlier - PATIENCE..time;
        let all_done = times.wait_for(|times| times.range(recent.clone()).next().is_none());
        let _ = timeout_at(last_earlier + PATIENCE, all_done).await;
    }
}

impl Drop for Arrival<'_> {
    fn drop(&mut self) {
        self.arrivals.0.send_modify(|times| _ = times.remove(&self.time));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::pin::pin;
    use std::task::{Context, Waker};

    #[tokio::test]
    async fn a_request_waits_for_earlier_joins_and_no_later_ones() {
        let arrivals = Arrivals::default();
        let earlier = arrivals.add();
        let mut request = pin!(arrivals.add().give_way());
        let _later = arrivals.add();
        let mut context = Context::from_waker(Waker::noop());
        assert!(request.as_mut().poll(&mut context).is_pending());
        drop(earlier);
        assert!(request.as_mut().poll(&mut context).is_ready());
    }
}
