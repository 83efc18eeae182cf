//! Threads for whatever can wait on something that a client controls.
//!
//! One worker is always there. When the queue stands still because the workers
//! are stuck or slow, more are started, so no job waits long behind another.
//! Callers bound how many of their jobs are under way for one client.

use gpuprio_linux::clock::{self, nanos};
use std::collections::VecDeque;
use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Condvar, Mutex, MutexGuard};
use std::time::Duration;
use tokio::sync::{Notify, oneshot};

/// How far below the top priority they run: under the engine and the control thread.
pub const BELOW_TOP: u8 = 2;
/// If no job has been started for this long while some wait, there are too few workers.
const STANDSTILL: Duration = Duration::from_millis(2);
/// How many steps of a long job may pass before other workers get the core.
const STEPS_PER_TURN: usize = 32;

type Job = Box<dyn FnOnce() + Send>;

struct Pool {
    jobs: VecDeque<Job>,
    workers: usize,
    has_idle_worker: bool,
    jobs_started: u64,
}

static POOL: Mutex<Pool> =
    Mutex::new(Pool { jobs: VecDeque::new(), workers: 0, has_idle_worker: false, jobs_started: 0 });
static JOB_ARRIVED: Condvar = Condvar::new();
/// Tells [`supervise`] that a job may have to wait.
static BACKLOG: Notify = Notify::const_new();
static CPU_TIME_NS: AtomicU64 = AtomicU64::new(0);

fn pool() -> MutexGuard<'static, Pool> {
    POOL.lock().expect("a panic aborts")
}

/// `None` if this worker is one too many.
fn next_job() -> Option<Job> {
    let mut pool = pool();
    if pool.jobs.is_empty() {
        if pool.has_idle_worker {
            pool.workers -= 1;
            return None;
        }
        pool.has_idle_worker = true;
        pool = JOB_ARRIVED.wait_while(pool, |pool| pool.jobs.is_empty()).expect("a panic aborts");
        pool.has_idle_worker = false;
    }
    pool.jobs_started += 1;
    pool.jobs.pop_front()
}

fn add_worker() -> io::Result<()> {
    pool().workers += 1;
    let work = || {
        while let Some(job) = next_job() {
            job();
            // The watchers have the same priority, and must not wait for a whole queue.
            std::thread::yield_now();
        }
    };
    gpuprio_linux::spawn_near_top("gpuprio-worker", BELOW_TOP, work)
        .inspect_err(|_| pool().workers -= 1)
}

/// Starts the worker that stays.
pub fn start() -> io::Result<()> {
    add_worker()
}

/// Adds workers while the queue stands still. It never ends.
pub async fn supervise() {
    loop {
        while pool().jobs.is_empty() {
            BACKLOG.notified().await;
        }
        let started_before = pool().jobs_started;
        tokio::time::sleep(STANDSTILL).await;
        let lacking = match &*pool() {
            // Doubling them gets past a long row of stuck jobs quickly.
            pool if pool.jobs_started == started_before && !pool.has_idle_worker => {
                pool.jobs.len().min(pool.workers)
            }
            _ => 0,
        };
        // What the system refuses now is tried again in the next round.
        let _ = (0..lacking).try_for_each(|_| add_worker());
    }
}

/// Has a worker do `job`, and does not wait for that.
pub fn spawn(job: impl FnOnce() + Send + 'static) {
    let mut pool = pool();
    pool.jobs.push_back(Box::new(job));
    let must_wait = pool.jobs.len() > usize::from(pool.has_idle_worker);
    drop(pool);
    JOB_ARRIVED.notify_one();
    if must_wait {
        BACKLOG.notify_one();
    }
}

/// Has a worker do `job`. It goes on even if the result is no longer awaited.
pub fn run<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> impl Future<Output = T> {
    let (done, result) = oneshot::channel();
    spawn(move || {
        let (value, cost) = clock::with_cost(job);
        CPU_TIME_NS.fetch_add(nanos(cost), Relaxed);
        let _ = done.send(value);
    });
    async { result.await.expect("a panic aborts") }
}

/// The CPU time of all jobs that [`run`] has finished.
pub fn cpu_time() -> Duration {
    Duration::from_nanos(CPU_TIME_NS.load(Relaxed))
}

/// The steps of a job whose length a client picks. Linux does not share a core
/// among threads of one real-time priority unless they give way.
pub fn giving_way<T>(steps: impl IntoIterator<Item = T>) -> impl Iterator<Item = T> {
    steps.into_iter().zip(1..).map(|(step, number)| {
        if number % STEPS_PER_TURN == 0 {
            std::thread::yield_now();
        }
        step
    })
}

/// A value that a worker drops, because closing it can take long.
pub struct DroppedByWorker<T: Send + 'static>(Option<T>);

impl<T: Send> DroppedByWorker<T> {
    pub fn new(value: T) -> Self {
        Self(Some(value))
    }

    pub fn into_inner(mut self) -> T {
        self.0.take().expect("only `into_inner` and `drop` take the value")
    }
}

impl<T: Send> Deref for DroppedByWorker<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("only `into_inner` and `drop` take the value")
    }
}

impl<T: Send> DerefMut for DroppedByWorker<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("only `into_inner` and `drop` take the value")
    }
}

impl<T: Send> Drop for DroppedByWorker<T> {
    fn drop(&mut self) {
        if let Some(value) = self.0.take() {
            spawn(move || drop(value));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::{Arc, Barrier};

    #[tokio::test]
    async fn a_job_gets_past_any_number_of_stuck_ones_and_the_extra_workers_end() {
        start().unwrap();
        tokio::spawn(supervise());
        let stuck = Arc::new(Barrier::new(101));
        for _ in 0..100 {
            let stuck = Arc::clone(&stuck);
            spawn(move || _ = stuck.wait());
        }
        let patience = Duration::from_secs(20);
        assert_eq!(tokio::time::timeout(patience, run(|| 7)).await, Ok(7));
        stuck.wait();
        let shrunk = async {
            while pool().workers > 1 {
                tokio::time::sleep(STANDSTILL).await;
            }
        };
        tokio::time::timeout(patience, shrunk).await.unwrap();
    }
}
