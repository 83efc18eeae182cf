//! The paper's kernel thread, in user space: a process is busy while any of its
//! threads is runnable.

use crate::activity::ActivitySource;
use gpuprio_linux::{Process, StatFile, ThreadId, clock};
use gpuprio_policy::Pid;
use gpuprio_protocol::{Activity, Tally, WATCHER_NAME};
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

enum Order {
    Watch(Arc<Process>, Arc<ActivitySource>),
    Forget(Pid),
    Interval(Duration),
}

/// The thread ends when this is dropped.
pub struct Poller(Sender<Order>);

struct Watched {
    process: Arc<Process>,
    activity: Arc<ActivitySource>,
    tally: Tally,
    /// Each thread's `stat`. An open file never follows a reused id.
    threads: Vec<StatFile>,
}

impl Poller {
    pub fn start(cpu: usize) -> io::Result<Self> {
        let (orders, inbox) = mpsc::channel();
        let (ready, is_ready) = mpsc::channel::<()>();
        std::thread::Builder::new().name("gpuprio-poller".into()).spawn(move || {
            gpuprio_linux::run_near_top(ThreadId::CALLER, 1);
            let _ = gpuprio_linux::pin_to(ThreadId::CALLER, cpu);
            drop(ready);
            run(&inbox);
        })?;
        let _ = is_ready.recv();
        Ok(Self(orders))
    }

    pub fn watch(&self, process: Arc<Process>, activity: Arc<ActivitySource>) {
        let _ = self.0.send(Order::Watch(process, activity));
    }

    pub fn forget(&self, pid: Pid) {
        let _ = self.0.send(Order::Forget(pid));
    }

    pub fn set_interval(&self, interval: Duration) {
        let _ = self.0.send(Order::Interval(interval));
    }
}

fn run(inbox: &Receiver<Order>) {
    let (mut watched, mut interval, mut next) = (BTreeMap::new(), Duration::ZERO, Instant::now());
    loop {
        let order = if watched.is_empty() {
            inbox.recv().map_err(Into::into)
        } else {
            inbox.recv_timeout(next.saturating_duration_since(Instant::now()))
        };
        match order {
            Ok(Order::Watch(process, activity)) => {
                let (tally, threads) = Default::default();
                watched.insert(process.pid(), Watched { process, activity, tally, threads });
            }
            Ok(Order::Forget(pid)) => drop(watched.remove(&pid)),
            Ok(Order::Interval(new)) => (interval, next) = (new, Instant::now()),
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {
                let start = Instant::now();
                watched.values_mut().for_each(Watched::poll);
                // However many threads there are, the poller takes at most half its core.
                next = (next + interval).max(start + 2 * start.elapsed());
            }
        }
    }
}

impl Watched {
    /// `None` if the list of threads is out of date.
    fn any_runnable(&self) -> Option<bool> {
        for file in &self.threads {
            let stat = file.read().ok()?;
            if stat.is_runnable() && !stat.is_named(WATCHER_NAME) {
                return Some(true);
            }
            if stat.threads != self.threads.len() {
                return None;
            }
        }
        (!self.threads.is_empty()).then_some(false)
    }

    fn poll(&mut self) {
        let busy = self.any_runnable().or_else(|| {
            let threads = self.process.threads().unwrap_or_default();
            self.threads = threads.iter().filter_map(|thread| thread.open_stat().ok()).collect();
            self.any_runnable()
        });
        match (busy == Some(true), self.tally.activity() == Activity::Busy) {
            (true, false) => self.tally.begin(clock::now(), Duration::ZERO),
            (false, true) => self.tally.end(clock::now(), 0, false),
            _ => return,
        }
        if self.activity.page().publish(&self.tally) {
            let _ = nix::unistd::write(self.activity.doorbell(), &1u64.to_ne_bytes());
        }
    }
}
