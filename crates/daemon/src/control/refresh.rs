//! Asking a task that works at its own pace to do a round now.

use std::time::Duration;
use tokio::sync::{mpsc, oneshot};

pub fn channel() -> (Refresher, Requests) {
    let (sender, receiver) = mpsc::unbounded_channel();
    (Refresher(sender), Requests { receiver, waiting: Vec::new() })
}

#[derive(Clone)]
pub struct Refresher(mpsc::UnboundedSender<oneshot::Sender<()>>);

impl Refresher {
    /// Asks for a round, without waiting for it.
    pub fn nudge(&self) {
        let _ = self.0.send(oneshot::channel().0);
    }

    /// Asks for a round. The result says whether one has begun and ended within `patience`.
    pub fn refresh(&self, patience: Duration) -> impl Future<Output = bool> + use<> {
        let (done, is_done) = oneshot::channel();
        let _ = self.0.send(done);
        let answer = tokio::time::timeout(patience, is_done);
        async { matches!(answer.await, Ok(Ok(()))) }
    }
}

/// The task's end.
pub struct Requests {
    receiver: mpsc::UnboundedReceiver<oneshot::Sender<()>>,
    waiting: Vec<oneshot::Sender<()>>,
}

impl Requests {
    /// Waits until a round is asked for, or `pause` has passed.
    pub async fn wait(&mut self, pause: Option<Duration>) {
        let timer = async {
            match pause {
                Some(pause) => tokio::time::sleep(pause).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            Some(request) = self.receiver.recv() => self.waiting.push(request),
            () = timer => {}
        }
    }

    /// The round that begins now serves all who have asked so far.
    pub fn begin_round(&mut self) {
        while let Ok(request) = self.receiver.try_recv() {
            self.waiting.push(request);
        }
        self.waiting.retain(|request| !request.is_closed());
    }

    /// Whether anybody waits for this round or the next.
    pub fn are_pending(&self) -> bool {
        !self.waiting.is_empty() || !self.receiver.is_empty()
    }

    pub fn end_round(&mut self) {
        for request in self.waiting.drain(..) {
            let _ = request.send(());
        }
    }
}
