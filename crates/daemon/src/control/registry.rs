//! All GPU clients, and the events that change them.

use super::client::{Client, Join};
use super::recorder::Recorder;
use super::refusal::Refusal;
use super::trust::is_trusted;
use crate::activity::ActivitySource;
use crate::driver::Choice;
use crate::engine::{Command, EngineHandle, MAX_CLIENTS};
use crate::poller::Poller;
use gpuprio_config::Policy;
use gpuprio_ioctl_sys::MAX_TSGS;
use gpuprio_linux::{Process, UserId};
use gpuprio_policy::{Pid, Priority};
use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::Notify;
use tracing::{debug, warn};

/// How often each client's priority and identity are reread, and the TSGs listed.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// How often a process that could hold the GPU is checked for being stopped.
const STOP_INTERVAL: Duration = Duration::from_millis(25);
/// A client that is costly to look at gets at most this fraction of a core.
const LOOK_SHARE: u32 = 50;
/// How long one round of looking may keep an admission waiting.
const ROUND: Duration = Duration::from_millis(1);
/// The most joined processes of one user, and of all users, that are not trusted.
const JOINS_PER_USER: usize = 256;
const UNTRUSTED_JOINS: usize = 1024;

pub struct Registry {
    pub policy: Policy,
    pub choice: Choice,
    pub clients: BTreeMap<Pid, Client>,
    /// Those that have ended since the driver was last asked.
    buried: Vec<Pid>,
    pub engine: Rc<EngineHandle>,
    /// `None` while nobody follows.
    pub recorder: Option<Recorder>,
    poller: Poller,
    patrol: Rc<Notify>,
    /// Wakes the patrol when a client ends. Each task stops when its sender is dropped.
    exits: BTreeMap<Pid, tokio::sync::oneshot::Sender<()>>,
    ended: Rc<std::cell::RefCell<Vec<Pid>>>,
    next_search: Instant,
    search_failed: bool,
    next_stop_check: Instant,
}

impl Registry {
    pub fn new(
        policy: Policy,
        choice: Choice,
        engine: Rc<EngineHandle>,
        poller: Poller,
        patrol: Rc<Notify>,
    ) -> Self {
        let mut registry = Self {
            policy,
            buried: Vec::new(),
            choice,
            clients: BTreeMap::new(),
            engine,
            recorder: None,
            poller,
            patrol,
            exits: BTreeMap::new(),
            ended: Rc::default(),
            next_search: Instant::now(),
            search_failed: false,
            next_stop_check: Instant::now(),
        };
        registry.apply_policy();
        registry
    }

    /// Replaces the policy for everybody at once. Returns the warnings.
    pub fn install(&mut self, mut policy: Policy) -> Vec<String> {
        let mut warnings: Vec<_> = policy.warnings.iter().map(ToString::to_string).collect();
        let (old, new) = (self.policy.settings, policy.settings);
        if new.cpu != old.cpu || ![old.backend, self.choice.backend.choice].contains(&new.backend) {
            warnings.insert(0, "`backend` and `cpu` change only when the daemon restarts".into());
        }
        (policy.settings.backend, policy.settings.cpu) = (old.backend, old.cpu);
        self.policy = policy;
        self.apply_policy();
        warnings
    }

    fn apply_policy(&mut self) {
        let settings = self.policy.settings;
        self.poller.set_interval(settings.poll_interval);
        let mut commands =
            vec![Command::ParkingLimit(self.choice.driver.parking_limit(settings.parking_limit))];
        for client in self.clients.values_mut() {
            client.match_rule(&self.policy);
            client.look(&self.policy, &*self.choice.driver);
            commands.extend(client.reconfigure(&self.policy, &self.poller).map(Command::Put));
        }
        self.engine.send(commands);
        self.patrol.notify_one();
    }

    pub fn start_recording(&mut self) {
        let recorder = self.recorder.get_or_insert_with(|| Recorder::new(Rc::clone(&self.engine)));
        self.clients.values().for_each(|client| recorder.update(client, &self.policy));
    }

    /// The client that `process` is, which may be new.
    fn admit(&mut self, process: Arc<Process>) -> Option<&mut Client> {
        let pid = process.pid();
        if self.clients.get(&pid).is_some_and(|known| known.process.has_ended()) {
            self.bury(pid);
        }
        if !self.clients.contains_key(&pid) {
            self.clients.insert(pid, Client::new(Arc::clone(&process), &self.policy)?);
            let (alive, forgotten) = tokio::sync::oneshot::channel();
            let (ended, patrol) = (Rc::clone(&self.ended), Rc::clone(&self.patrol));
            self.exits.insert(pid, alive);
            tokio::task::spawn_local(async move {
                let Ok(exit) = crate::sys::watch(process.as_fd()) else { return };
                tokio::select! {
                    _ = exit.readable() => ended.borrow_mut().push(pid),
                    _ = forgotten => return,
                }
                patrol.notify_one();
            });
        }
        self.clients.get_mut(&pid)
    }

    fn bury(&mut self, pid: Pid) {
        self.buried.push(pid);
        self.forget(pid);
    }

    fn forget(&mut self, pid: Pid) {
        debug!(pid = pid.0, "left");
        self.clients.remove(&pid);
        self.exits.remove(&pid);
        self.recorder.iter_mut().for_each(|recorder| recorder.remove(pid));
        self.poller.forget(pid);
        self.engine.send([Command::Remove(pid)]);
    }

    /// Looks at a client afresh, and tells the engine what has changed.
    fn update(&mut self, pid: Pid) {
        let Some(client) = self.clients.get_mut(&pid) else { return };
        let start = Instant::now();
        client.look(&self.policy, &*self.choice.driver);
        if client.process.has_ended() {
            return self.bury(pid);
        }
        if client.join.is_none() && client.contexts.is_empty() {
            return self.forget(pid);
        }
        // A TSG's descriptor appears a moment after its event, so look again soon.
        let lag = client.search.is_partial.then(|| client.contexts_changed.elapsed());
        let interval = LOOK_INTERVAL.max(LOOK_SHARE * start.elapsed()).min(10 * LOOK_INTERVAL);
        client.next_look = start + lag.map_or(interval, |lag| lag.min(interval));
        self.engine.send(client.reconfigure(&self.policy, &self.poller).map(Command::Put));
        self.recorder.iter_mut().for_each(|recorder| recorder.update(client, &self.policy));
    }

    pub fn join(&mut self, process: Arc<Process>, join: Join) -> Result<(), Refusal> {
        let pid = process.pid();
        let others = self.clients.values().filter(|client| client.process.pid() != pid);
        let uids: Vec<_> = others.filter_map(|client| Some(client.join.as_ref()?.user)).collect();
        let count =
            |counts: &dyn Fn(UserId) -> bool| uids.iter().filter(|uid| counts(**uid)).count();
        // Whoever has a TSG always finds a config.
        if uids.len() >= MAX_CLIENTS - MAX_TSGS
            || !is_trusted(join.user)
                && (count(&|uid| uid == join.user) >= JOINS_PER_USER
                    || count(&|uid| !is_trusted(uid)) >= UNTRUSTED_JOINS)
        {
            return Err(Refusal::TooManyJoins);
        }
        self.admit(process).ok_or(gpuprio_linux::Error::ProcessEnded)?;
        let client = self.clients.get_mut(&pid).ok_or(gpuprio_linux::Error::ProcessEnded)?;
        client.identify(&self.policy);
        let allowed = join.may_speak_for(&client.identity);
        if allowed {
            client.join = Some(join);
        }
        self.update(pid);
        self.patrol.notify_one();
        let client = self.clients.get(&pid).filter(|_| allowed).ok_or(Refusal::OtherUser)?;
        let given = client.terms(&self.policy).priority;
        if let Some(asked) =
            client.asked().filter(|asked| *asked > given && client.set_priority.is_none())
        {
            warn!(pid = pid.0, name = ?client.name(), "asked for priority {asked}, and is allowed {given}");
        }
        Ok(())
    }

    /// The connection that brought `activity` has closed.
    pub fn part(&mut self, pid: Pid, activity: &Arc<ActivitySource>) {
        let client = self.clients.get_mut(&pid);
        if client
            .and_then(|client| client.join.take_if(|join| Arc::ptr_eq(&join.activity, activity)))
            .is_some()
        {
            self.update(pid);
        }
    }

    pub fn set(&mut self, pid: Pid, priority: Option<Priority>) -> Option<()> {
        self.clients.get_mut(&pid)?.set_priority = priority;
        self.update(pid);
        self.patrol.notify_one();
        Some(())
    }

    /// Finds the GPU's clients in the driver's list of TSGs.
    pub fn find_users(&mut self) {
        self.next_search = Instant::now() + LOOK_INTERVAL;
        let result = self.choice.driver.find_users(&std::mem::take(&mut self.buried));
        let failed_before = std::mem::replace(&mut self.search_failed, result.is_err());
        let mut owners = match result {
            Ok(owners) => owners,
            Err(_) if failed_before => return,
            Err(error) => {
                self.patrol.notify_one();
                return warn!("{error}; trying again");
            }
        };
        for pid in self.clients.keys() {
            owners.entry(*pid).or_default();
        }
        for (pid, contexts) in owners {
            let client = match self.clients.get_mut(&pid) {
                Some(client) if client.contexts == contexts => continue,
                Some(client) => Some(client),
                None => match Process::open(pid) {
                    Ok(process) => self.admit(Arc::new(process)),
                    Err(error) if error.is_gone() => None,
                    Err(_) => continue,
                },
            };
            match client {
                Some(client) => {
                    (client.contexts, client.contexts_changed) = (contexts, Instant::now());
                    self.update(pid);
                    self.patrol.notify_one();
                }
                None => self.bury(pid),
            }
        }
    }

    /// Does some of what is due, and returns when more will be.
    pub fn patrol(&mut self) -> Option<Instant> {
        let now = Instant::now();
        for pid in self.ended.take() {
            if self.clients.get(&pid).is_some_and(|client| client.process.has_ended()) {
                self.bury(pid);
            }
        }
        if self.next_stop_check <= now {
            self.check_stopped();
            self.next_stop_check = now + STOP_INTERVAL;
        }
        if self.next_search <= now {
            self.find_users();
        }
        let due = self.clients.iter().filter(|(_, client)| client.next_look <= now);
        let mut due: Vec<_> = due.map(|(pid, client)| (client.next_look, *pid)).collect();
        due.sort_unstable();
        let start = Instant::now();
        for (_, pid) in due.into_iter().take_while(|_| start.elapsed() < ROUND) {
            self.update(pid);
        }
        let may_hold = |client: &Client| {
            client.stopped || client.config.as_ref().is_some_and(|s| s.activity.is_some())
        };
        let stop_check = self.clients.values().any(may_hold).then_some(self.next_stop_check);
        let census = (self.search_failed || !self.clients.is_empty()).then_some(self.next_search);
        self.clients.values().map(|client| client.next_look).chain(stop_check).chain(census).min()
    }

    fn check_stopped(&mut self) {
        let holds =
            |client: &Client| client.status.is_busy.load(std::sync::atomic::Ordering::Relaxed);
        for client in self.clients.values_mut().filter(|client| client.stopped || holds(client)) {
            client.check_stopped();
            self.engine.send(client.reconfigure(&self.policy, &self.poller).map(Command::Put));
        }
    }
}
