//! One process that uses the GPU: who it is, and which terms follow from that.

use super::placement::Placement;
use super::threads;
use super::trust::is_trusted;
use crate::activity::ActivitySource;
use crate::driver::{Access, ContextId, Driver, Search};
use crate::engine::{ClientConfig, ClientStatus};
use crate::poller::Poller;
use gpuprio_config::{Mode, Policy};
use gpuprio_linux::{Image, Process, Program, ThreadState, UserId};
use gpuprio_policy::Pid;
use gpuprio_policy::{Identity, Priority, Request, Rule, Terms, first_match, terms_for};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::oneshot;
use tracing::{debug, warn};

/// A connection of the interposer. Dropping this closes it.
pub struct Join {
    pub activity: Arc<ActivitySource>,
    pub asked: Option<Priority>,
    /// Who connected.
    pub user: UserId,
    pub _open: oneshot::Sender<()>,
}

pub struct Client {
    pub process: Arc<Process>,
    pub identity: Identity,
    image: Option<Image>,
    pub rule: Option<Rule>,
    pub cpu_priority: Priority,
    /// What it may ask for without a rule.
    entitled: Priority,
    /// From `gpuprio set`.
    pub set_priority: Option<Priority>,
    pub join: Option<Join>,
    pub contexts: Vec<ContextId>,
    pub search: Search,
    placement: Placement,
    /// The activity that the poller writes for it.
    pub polled: Option<Arc<ActivitySource>>,
    pub stopped: bool,
    was_traced: bool,
    /// What could not be done for it at the last look.
    pub problem: Option<String>,
    pub status: Arc<ClientStatus>,
    /// What the engine has.
    pub config: Option<ClientConfig>,
    pub next_look: Instant,
    /// When its TSGs last changed.
    pub contexts_changed: Instant,
}

impl Client {
    /// `None` if the process has ended.
    pub fn new(process: Arc<Process>, policy: &Policy) -> Option<Self> {
        let mut client = Self {
            process,
            identity: Identity::default(),
            image: None,
            rule: None,
            cpu_priority: Priority::BEST_EFFORT,
            entitled: Priority::BEST_EFFORT,
            set_priority: None,
            join: None,
            contexts: Vec::new(),
            search: Search::default(),
            placement: Placement::default(),
            polled: None,
            stopped: false,
            was_traced: false,
            problem: None,
            status: Arc::default(),
            config: None,
            next_look: Instant::now(),
            contexts_changed: Instant::now(),
        };
        client.identify(policy)?;
        client.cpu_priority = threads::cpu_priority(&client.process);
        Some(client)
    }

    /// Rereads who it is, and matches it again if that has changed.
    pub fn identify(&mut self, policy: &Policy) -> Option<()> {
        let thread = self.process.main_thread();
        let mut program =
            Program { exe: self.identity.exe.clone(), args: self.identity.args.clone() };
        let owner = thread.owner().ok()?;
        let image = thread.image().ok().filter(|image| self.image.as_ref() != Some(image));
        let is_new = image.is_some() || self.image.is_none();
        if image.is_some() {
            program = thread.program().unwrap_or_default();
            self.image = image;
            // A child may keep the old program's connection open.
            self.join = None;
        }
        let identity = owner.with_program(program);
        self.join.take_if(|join| !join.may_speak_for(&identity));
        if is_new || identity != self.identity {
            self.identity = identity;
            self.match_rule(policy);
        }
        Some(())
    }

    pub fn match_rule(&mut self, policy: &Policy) {
        self.rule = first_match(&policy.rules, &self.identity).cloned();
    }

    /// Rereads all that nothing signals.
    pub fn look(&mut self, policy: &Policy, driver: &dyn Driver) {
        if self.identify(policy).is_none() {
            return;
        }
        let mut problem = self
            .placement
            .apply(&self.process, self.rule.as_ref())
            .err()
            .map(|error| error.to_string());
        self.cpu_priority = threads::cpu_priority(&self.process);
        if self.asked().is_some() {
            let trusted = is_trusted(self.owner());
            self.entitled = if trusted {
                Priority::MAX
            } else {
                self.process.main_thread().real_time_limit().unwrap_or_default()
            };
        }
        match driver.find_handle(&self.process, &self.contexts, self.search.handle.as_ref()) {
            Ok(search) => self.search = search,
            Err(_) if self.process.has_ended() => {}
            Err(error) => problem = Some(format!("it is not parked: {error}")),
        }
        if let Some(new) = problem.as_ref().filter(|_| problem != self.problem) {
            warn!(pid = self.pid().0, name = ?self.name(), "{new}");
        }
        self.problem = problem;
    }

    /// A tracer such as strace stops a thread all the time, but only briefly.
    pub fn check_stopped(&mut self) {
        let stat = self.process.living_thread().and_then(|thread| thread.stat());
        let state = stat.ok().map(|stat| stat.state);
        let is_traced = state == Some(ThreadState::Traced);
        self.stopped = state == Some(ThreadState::Stopped) || (self.was_traced && is_traced);
        self.was_traced = is_traced;
    }

    pub fn pid(&self) -> Pid {
        self.process.pid()
    }

    pub fn owner(&self) -> UserId {
        UserId(self.identity.uid)
    }

    pub fn uses_gpu(&self) -> bool {
        self.join.is_some() || !self.contexts.is_empty()
    }

    /// The name that procfs shows to everybody.
    pub fn public_name(&self) -> String {
        self.process.main_thread().stat().map(|stat| stat.name().into()).unwrap_or_default()
    }

    pub fn name(&self) -> String {
        let name = self.identity.name().map(|name| name.to_string_lossy().into());
        name.unwrap_or_else(|| self.public_name())
    }

    /// Tells one Python program from another.
    pub fn title(&self) -> String {
        let script = self.identity.script().and_then(|script| Path::new(script).file_name());
        let own = || {
            // The kernel cuts a name short.
            let (name, public) = (self.name(), self.public_name());
            if name.starts_with(public.trim_end_matches('\u{fffd}')) { name } else { public }
        };
        script.map_or_else(own, |script| script.to_string_lossy().into())
    }

    pub fn asked(&self) -> Option<Priority> {
        self.join.as_ref()?.asked
    }

    pub fn terms(&self, policy: &Policy) -> Terms {
        let request = self.asked().map(|priority| Request { priority, entitled: self.entitled });
        let terms =
            terms_for(self.rule.as_ref(), self.cpu_priority, request, policy.settings.linger);
        Terms { priority: self.set_priority.unwrap_or(terms.priority), ..terms }
    }

    /// The activity that says when it is busy.
    pub fn activity(&self, mode: Mode) -> Option<&Arc<ActivitySource>> {
        let joined = self.join.as_ref().filter(|_| mode != Mode::Kthread);
        joined.map(|join| &join.activity).or(self.polled.as_ref())
    }

    /// Brings the poller and the page up to date. Returns the config if it is new.
    pub fn reconfigure(&mut self, policy: &Policy, poller: &Poller) -> Option<ClientConfig> {
        let (pid, mode, mut terms) = (self.pid(), policy.settings.mode, self.terms(policy));
        let can_hold = terms.priority.is_real_time() && !terms.exempt;
        let is_polled = mode == Mode::Kthread || (mode == Mode::Auto && self.join.is_none());
        if !(is_polled && can_hold) {
            self.polled.take().into_iter().for_each(|_| poller.forget(pid));
        } else if self.polled.is_none() {
            self.polled = ActivitySource::own().ok().map(Arc::new);
            self.polled
                .iter()
                .for_each(|activity| poller.watch(self.process.clone(), activity.clone()));
        }
        let interposer = self.join.as_ref().map(|join| Arc::clone(&join.activity));
        interposer.iter().for_each(|activity| {
            activity.page().set_terms(terms.priority.get(), terms.linger, policy.settings.cpu)
        });
        if is_polled {
            terms.linger = Duration::ZERO;
        }
        self.stopped &= can_hold;
        let config = ClientConfig {
            pid,
            terms,
            // Who cannot raise the floor need not wake the engine.
            activity: self.activity(mode).filter(|_| can_hold && !self.stopped).cloned(),
            access: Access { page: interposer, handle: self.search.handle.clone() },
            status: Arc::clone(&self.status),
        };
        if self.config.as_ref() == Some(&config) {
            return None;
        }
        let rule = self.rule.as_ref().map(|rule| &rule.name);
        debug!(pid = pid.0, name = ?self.name(), ?rule, priority = terms.priority.get(), "configured");
        Some(self.config.insert(config).clone())
    }
}

impl Join {
    /// Nobody gains by handing a connection to a setuid program or a reused pid.
    pub fn may_speak_for(&self, process: &Identity) -> bool {
        self.user == UserId(process.uid) || self.user.is_root()
    }
}
