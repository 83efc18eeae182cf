//! The control plane. It shares one thread, just below the engine's priority,
//! so that no client can keep itself or another from being admitted.

mod client;
mod connection;
mod explain;
mod followers;
mod listener;
mod placement;
mod rate_limit;
mod recorder;
mod refusal;
mod registry;
mod status;
mod threads;
mod trust;

use crate::engine::EngineHandle;
use crate::poller::Poller;
use crate::{Error, driver, guardian, sys, systemd};
use gpuprio_config::document::Problem;
use gpuprio_config::{Policy, Trust};
use gpuprio_linux::{Cores, ThreadId, UserId, clock};
use listener::Listener;
use nix::sys::mman::{MlockAllFlags, mlockall};
use refusal::Refusal;

use registry::Registry;
use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Mutex, Notify};
use tracing::{error, info, warn};

/// What the control plane's tasks share.
struct Daemon {
    registry: RefCell<Registry>,
    engine: Rc<EngineHandle>,
    followers: followers::Followers,
    /// Wakes [`Daemon::patrol`] when it may have something to do sooner.
    patrol: Rc<Notify>,
    /// The policy's path. Its lock keeps reloads in order.
    config: Mutex<Option<PathBuf>>,
}

fn load(path: Option<&Path>) -> Result<Policy, Problem> {
    let is_root = UserId::current().is_root();
    let mut policy = Policy::load(path, if is_root { Trust::RootOnly } else { Trust::Anybody })?;
    if policy.settings.cpu == 0 {
        // A container may lack the default core. The test must not move this thread.
        let first_usable = || {
            Cores::any().iter().find(|cpu| gpuprio_linux::pin_to(ThreadId::CALLER, *cpu).is_ok())
        };
        policy.settings.cpu = std::thread::spawn(first_usable).join().ok().flatten().unwrap_or(0);
    }
    Ok(policy)
}

fn log_warnings(warnings: &[String]) {
    const SHOWN: usize = 20;
    warnings.iter().take(SHOWN).for_each(|warning| warn!("{warning}"));
    if warnings.len() > SHOWN {
        warn!("`gpuprio check` lists {} more warnings", warnings.len() - SHOWN);
    }
}

/// Serves until a signal says to stop.
pub fn run(config: Option<PathBuf>) -> Result<(), Error> {
    let policy = load(config.as_deref())?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = tokio::task::LocalSet::new().block_on(&runtime, serve(config, policy));
    runtime.shutdown_background();
    result
}

async fn serve(config: Option<PathBuf>, policy: Policy) -> Result<(), Error> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;

    gpuprio_linux::run_near_top(ThreadId::CALLER, 1);

    let settings = policy.settings;
    let listener = Listener::bind(gpuprio_protocol::socket_path())?;
    log_warnings(&policy.warnings.iter().map(ToString::to_string).collect::<Vec<_>>());
    let choice = driver::choose(settings.backend)?;
    if let Err(error) = driver::release_all() {
        warn!("{error}");
    }
    choice.passed_over.iter().for_each(|why| info!("backend {why}"));
    info!(
        "backend {}, mode {}, {} rules",
        choice.backend.name,
        settings.mode.name(),
        policy.rules.len()
    );
    let backend = choice.backend;
    let driver = std::sync::Arc::clone(&choice.driver);

    let (poller, patrol) = (Poller::start(settings.cpu)?, Rc::new(Notify::new()));
    let engine = Rc::new(EngineHandle::start(driver.parker())?);
    gpuprio_linux::pin_to(engine.thread_id(), settings.cpu)
        .map_err(|_| Error::Cpu(settings.cpu))?;
    if !engine.status.is_real_time.load(Relaxed) {
        warn!("SCHED_FIFO is not allowed, so busy cores delay the daemon");
    }
    // Without the right to lock memory, the daemon is merely pageable.
    let _ =
        mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::from_bits_retain(libc::MCL_ONFAULT));
    let registry = Registry::new(policy, choice, Rc::clone(&engine), poller, Rc::clone(&patrol));
    let (registry, followers) = (registry.into(), Default::default());
    let daemon = Rc::new(Daemon { registry, engine, followers, patrol, config: config.into() });

    let reloads = async {
        while hangup.recv().await.is_some() {
            let _ = daemon.reload().await;
        }
    };
    let result = tokio::select! {
        biased;
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        () = guardian::keep(&daemon.engine, backend.outlives_daemon()) => Ok(()),
        result = daemon.engine.attend() => result,
        result = daemon.follow_arrivals(&*driver) => result,
        () = daemon.patrol() => Ok(()),
        () = systemd::keep_informed(&daemon.engine, backend.name) => Ok(()),
        () = daemon.followers.serve(&daemon) => Ok(()),
        () = reloads => Ok(()),
        () = listener.serve(&daemon) => Ok(()),
    };
    daemon.engine.stop();
    info!("stopped");
    result
}

impl Daemon {
    /// Finds the GPU's users at the start, and whenever there may be a new one.
    async fn follow_arrivals(&self, driver: &dyn driver::Driver) -> Result<(), Error> {
        let Some(arrivals) = driver.arrivals() else { return std::future::pending().await };
        let events = sys::watch(arrivals)?;
        let mut share = rate_limit::SHARE;
        loop {
            let ((), cost) = clock::with_cost(|| self.registry.borrow_mut().find_users());
            share.charge(clock::now(), cost);
            rate_limit::rest(&share).await;
            events.readable().await?.clear_ready();
        }
    }

    /// Does what is due for each client, and sleeps while there is none.
    async fn patrol(&self) {
        loop {
            let next = self.registry.borrow_mut().patrol();
            match next {
                Some(time) => {
                    drop(tokio::time::timeout_at(time.into(), self.patrol.notified()).await)
                }
                None => self.patrol.notified().await,
            }
            tokio::task::yield_now().await;
        }
    }

    /// Returns the warnings, or why the old policy stays.
    async fn reload(&self) -> Result<Vec<String>, Refusal> {
        let config = self.config.lock().await;
        let path = config.clone();
        // A large policy is read at normal priority, on another thread.
        let loaded = tokio::task::spawn_blocking(move || load(path.as_deref())).await;
        let policy = loaded.expect("a panic aborts").map_err(Refusal::from);
        let policy = policy.inspect_err(|refusal| error!("{refusal}"))?;
        info!("reloaded {} rules", policy.rules.len());
        let warnings = self.registry.borrow_mut().install(policy);
        log_warnings(&warnings);
        self.engine.settle().await;
        Ok(warnings)
    }
}
