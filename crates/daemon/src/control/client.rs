//! One process that uses the GPU: who it is, and which terms follow from that.

use super::dormancy::Dormancy;
use super::engine_sides::EngineSides;
use super::halts::HaltState;
use super::losses::{Affected, Losses};
use super::refresh::Refresher;
use super::trust::{Caller, Owner, is_trusted};
use crate::activity::ActivitySource;
use crate::driver::{Access, ContextId, Driver, Handle, one_of_several};
use crate::engine::{ClientConfig, ClientStatus, Sources};
use crate::inspect::{Facts, Orders};
use crate::poller::{Counted, Polling};
use gpuprio_config::{Mode, Policy};
use gpuprio_linux::{Process, UserId};
use gpuprio_policy::{Circumstances, Grant, Identity, Limits, Pid, Priority, Rule, Terms};
use gpuprio_protocol::status::Cause;
use gpuprio_protocol::{GpuSet, ThreadTerms};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};
use tokio::sync::{Mutex, oneshot};

/// A process may have a context for this long before its interposer joins, or after it has left.
const JOIN_PATIENCE: Duration = Duration::from_millis(300);

/// A connection of the interposer.
pub struct Join {
    pub activity: Arc<ActivitySource>,
    pub asked: Option<Priority>,
    pub caller: Caller,
    /// What its annex has been told.
    pub thread_terms: Option<Box<ThreadTerms>>,
    /// Dropping this closes the connection.
    pub _open: oneshot::Sender<()>,
}

impl Join {
    /// Nobody gains by handing a connection to a setuid program or a reused pid.
    pub fn may_speak_for(&self, identity: &Identity) -> bool {
        let user = self.caller.user();
        user == UserId(identity.uid) || user.is_root()
    }
}

/// How to reach the tasks that look after a client. They end when this is dropped.
pub struct Upkeep {
    pub inspection: Refresher,
    pub handle_search: Refresher,
    pub _alive: oneshot::Sender<()>,
}

pub struct Client {
    pub process: Arc<Process>,
    /// `None` until procfs has answered. It is best effort until then.
    pub facts: Option<Facts>,
    pub rule: Option<Arc<Rule>>,
    /// From `gpuprio set`.
    pub set_priority: Option<Priority>,
    pub join: Option<Join>,
    pub contexts: Vec<ContextId>,
    pub handle: Option<Handle>,
    /// A worker is looking for its handle.
    pub is_being_searched: bool,
    pub polling: Option<Polling>,
    watcher_core: Option<usize>,
    /// Since when its rule has told threads apart, and no interposer could.
    undivided_since: Option<Instant>,
    pub halt: HaltState,
    pub dormancy: Dormancy,
    /// What keeps its terms from holding at present.
    problems: BTreeMap<Cause, String>,
    pub sides: EngineSides,
    /// The losses that the engine has counted, as far as they are on record.
    recorded_losses: BTreeMap<Cause, u64>,
    /// Held while a worker looks at it for `status`.
    pub glance_turn: Arc<Mutex<()>>,
    pub upkeep: Upkeep,
}

impl Client {
    pub fn new(process: Arc<Process>, upkeep: Upkeep) -> Self {
        Self {
            process,
            facts: None,
            rule: None,
            set_priority: None,
            join: None,
            contexts: Vec::new(),
            handle: None,
            is_being_searched: false,
            polling: None,
            watcher_core: None,
            undivided_since: None,
            halt: HaltState::default(),
            dormancy: Dormancy::default(),
            problems: BTreeMap::new(),
            sides: EngineSides::default(),
            recorded_losses: BTreeMap::new(),
            glance_turn: Arc::default(),
            upkeep,
        }
    }

    pub fn pid(&self) -> Pid {
        self.process.pid()
    }

    /// Until that is known, only the trusted may look at it.
    pub fn owner(&self) -> Owner {
        self.facts.as_ref().map_or(Owner::ROOT, |facts| Owner::of(&facts.identity))
    }

    pub fn uses_gpu(&self) -> bool {
        self.join.is_some() || !self.contexts.is_empty()
    }

    /// The name that procfs shows to everybody.
    pub fn short_name(&self) -> String {
        self.facts.as_ref().map(|facts| facts.short_name.clone()).unwrap_or_default()
    }

    /// The file name of its program.
    pub fn name(&self) -> String {
        let name = self.facts.as_ref().and_then(|facts| facts.identity.name());
        name.map_or_else(|| self.short_name(), |name| name.to_string_lossy().into())
    }

    /// Tells one Python program or component container from another.
    pub fn title(&self) -> String {
        if let Some(title) = self.facts.as_ref().and_then(|facts| facts.identity.title()) {
            return title;
        }
        let name = self.name();
        let short_name = self.short_name();
        // The kernel cuts a name short, even in the middle of a character.
        let is_only_cut = name.starts_with(short_name.trim_end_matches('\u{fffd}'));
        if is_only_cut { name } else { short_name }
    }

    pub fn affected(&self) -> Affected {
        Affected {
            pid: self.pid(),
            owner: self.owner(),
            title: self.title(),
            short_name: self.short_name(),
        }
    }

    pub fn asked(&self) -> Option<Priority> {
        self.join.as_ref()?.asked
    }

    /// The most that any of its threads has asked for.
    fn asked_by_threads(&self) -> Option<Priority> {
        let highest = self.join.as_ref()?.activity.annex()?.highest_asked()?;
        Some(Priority::saturating(highest.into()))
    }

    /// What it may ask for without a rule.
    fn entitlement(&self, facts: &Facts) -> Priority {
        if self.join.as_ref().is_some_and(|join| join.caller.is_guest()) {
            Priority::default()
        } else if is_trusted(UserId(facts.identity.uid)) {
            Priority::MAX
        } else {
            facts.real_time_limit
        }
    }

    pub fn grant(&self, policy: &Policy) -> Grant {
        let mut process = Circumstances {
            asked: self.asked(),
            set: self.set_priority,
            linger: policy.settings.linger,
            unmatched_priority: policy.settings.unmatched_priority,
            ..Circumstances::default()
        };
        if let Some(facts) = &self.facts {
            process.cpu_priority = facts.threads.cpu_priority;
            process.other_cpu_priority = facts.threads.other_cpu_priority;
            process.entitled = self.entitlement(facts);
        }
        Grant::new(self.rule.as_deref(), &process)
    }

    pub fn terms(&self, policy: &Policy) -> Terms {
        self.grant(policy).terms
    }

    /// The highest priority that one of its threads is known to have.
    pub fn highest(&self, grant: &Grant) -> Priority {
        let asked = self.asked_by_threads().filter(|_| grant.may_ask).unwrap_or_default();
        grant.highest.max(asked.min(grant.limits.highest))
    }

    /// Brings its page and its annex up to date.
    pub fn tell_interposer(&mut self, grant: &Grant, core: usize) {
        let Some(join) = &mut self.join else { return };
        join.activity.page().set_terms(grant.terms.priority.get(), grant.terms.linger, core);
        let Some(annex) = join.activity.annex() else { return };
        let terms = grant.thread_terms(self.rule.as_deref());
        if join.thread_terms.as_deref() != Some(&terms) {
            annex.set_terms(&terms);
            join.thread_terms = Some(terms.into());
        }
    }

    pub fn orders(&self, needs_ancestors: bool) -> Orders {
        Orders { rule: self.rule.clone(), watcher_core: self.watcher_core, needs_ancestors }
    }

    /// Has the next inspection place its watcher, if anybody could wait for that.
    pub fn keep_watcher_on(&mut self, core: usize, grant: &Grant) {
        let wanted = (self.join.is_some() && self.highest(grant).is_real_time()).then_some(core);
        let before = std::mem::replace(&mut self.watcher_core, wanted);
        if wanted.is_some() && wanted != before {
            self.upkeep.inspection.nudge();
        }
    }

    /// Whether its interposer says that some of its calls may not come through.
    pub fn has_unseen_work(&self) -> bool {
        self.join.as_ref().is_some_and(|join| join.activity.page().has_unseen_work())
    }

    /// What says when it is busy.
    pub fn activity(&self, mode: Mode) -> Option<&Arc<ActivitySource>> {
        let joined = self.join.as_ref().filter(|_| mode != Mode::Kthread);
        joined.map(|join| &join.activity).or(self.polling.as_ref().map(Polling::activity))
    }

    fn can_hold(&self, terms: &Terms) -> bool {
        self.uses_gpu() && terms.priority.is_real_time() && !terms.exempt
    }

    /// Whether it is idle, and its next launch would wake the control thread.
    pub fn may_be_dormant(&self, policy: &Policy) -> bool {
        let is_heard =
            self.join.is_some() && self.polling.is_none() && self.can_hold(&self.terms(policy));
        is_heard && !self.sides.any(|status| &status.is_busy) && self.problems.is_empty()
    }

    fn is_only_polled(&self, mode: Mode) -> bool {
        mode == Mode::Kthread || (mode == Mode::Auto && self.join.is_none())
    }

    /// Which of its threads make it busy, if it is to be polled.
    pub fn wanted_polling(&self, policy: &Policy) -> Option<Counted> {
        let mode = policy.settings.mode;
        let needs_polling =
            self.is_only_polled(mode) || (mode == Mode::Auto && self.has_unseen_work());
        if !self.can_hold(&self.terms(policy)) || !needs_polling {
            return None;
        }
        let of_rule = self.rule.as_ref().and_then(|rule| rule.priority);
        match self.set_priority.or(self.asked()).or(of_rule) {
            Some(_) => Some(Counted::AllThreads),
            None => Some(Counted::RealTimeThreads),
        }
    }

    /// The GPUs on which the driver has found it.
    pub fn found_on(&self, driver: &dyn Driver) -> GpuSet {
        self.contexts.iter().fold(0, |set, context| set | 1 << driver.gpu_of(*context))
    }

    /// Whether it has work on this GPU, or may have.
    pub fn is_on(&self, driver: &dyn Driver, gpu: usize) -> bool {
        let is_stated = |join: &Join| {
            let can_say = join.activity.annex().is_some();
            (can_say || self.contexts.is_empty())
                && join.activity.may_use(one_of_several(driver, gpu))
        };
        self.found_on(driver) & 1 << gpu != 0 || self.join.as_ref().is_some_and(is_stated)
    }

    /// What the parker of one GPU needs of its handle.
    pub fn handle_on(&self, driver: &dyn Driver, gpu: usize) -> Option<Handle> {
        driver.part_on(self.handle.as_ref()?, gpu)
    }

    /// What the engine of one GPU should have.
    pub fn wanted_config(&self, policy: &Policy, driver: &dyn Driver, gpu: usize) -> ClientConfig {
        let mode = policy.settings.mode;
        let grant = self.grant(policy);
        let mut terms = grant.terms;
        if self.is_only_polled(mode) {
            terms.linger = Duration::ZERO;
        }
        // Who can neither raise the floor nor miss a deadline need not wake the engine.
        let Limits { highest, deadline, shortest_deadline, .. } = grant.limits;
        let matters = terms.priority.is_real_time() || deadline.is_some();
        let may_matter = matters || highest.is_real_time() || shortest_deadline.is_some();
        let may_hold =
            self.uses_gpu() && may_matter && !terms.exempt && self.halt.reason().is_none();
        let one_of_several = one_of_several(driver, gpu);
        // A source with an annex says by itself where its work is.
        let is_here = self.contexts.is_empty() || self.found_on(driver) & 1 << gpu != 0;
        let counts_here = |source: &&Arc<ActivitySource>| is_here || source.annex().is_some();
        let page = self.join.as_ref().map(|join| &join.activity).filter(counts_here).cloned();
        let main = self.activity(mode).filter(counts_here).filter(|_| may_hold).cloned();
        let polled = self.polling.as_ref().map(Polling::activity).filter(counts_here).cloned();
        let unseen = polled.filter(|_| may_hold && !self.is_only_polled(mode));
        let will_split =
            one_of_several.is_some() && main.as_ref().is_some_and(|it| it.annex().is_some());
        let is_only_heard_if_split = !matters || will_split;
        ClientConfig {
            pid: self.pid(),
            terms,
            limits: grant.limits,
            highest: self.highest(&grant),
            activity: Sources {
                main,
                unseen,
                is_only_heard_if_split,
                gpu: one_of_several,
                lead: grant.lead,
            },
            access: Access { page, handle: self.handle_on(driver, gpu) },
            status: Arc::clone(&self.sides.0[gpu].status),
        }
    }

    pub fn has_problem(&self, cause: Cause) -> bool {
        self.problems.contains_key(&cause)
    }

    /// What needs mending. That it sleeps is only a guess, and so is left out.
    pub fn worst_problem(&self) -> Option<&str> {
        let mut certain = self.problems.iter().filter(|(cause, _)| **cause != Cause::Sleeps);
        certain.next().map(|(_, detail)| detail.as_str())
    }

    /// A problem that lasts counts as one loss.
    pub fn set_problem(&mut self, cause: Cause, detail: Option<String>, losses: &mut Losses) {
        let Some(detail) = detail else {
            self.problems.remove(&cause);
            return;
        };
        if self.problems.get(&cause) != Some(&detail) {
            losses.record(cause, Some(self.affected()), 1, &detail);
            self.problems.insert(cause, detail);
        }
    }

    /// Puts on record where its threads do not get what its rule or they themselves ask.
    pub fn record_thread_problems(&mut self, grant: &Grant, mode: Mode, losses: &mut Losses) {
        let has_annex = self.join.as_ref().is_some_and(|join| join.activity.annex().is_some());
        let needs_annex =
            self.uses_gpu() && self.rule.as_ref().is_some_and(|rule| rule.tells_threads_apart());
        let is_undivided = needs_annex && (!has_annex || mode == Mode::Kthread);
        let since = self.undivided_since.unwrap_or_else(Instant::now);
        self.undivided_since = is_undivided.then_some(since);
        let is_lasting = is_undivided && since.elapsed() >= JOIN_PATIENCE;
        self.set_problem(Cause::Threads, is_lasting.then(|| UNDIVIDED.into()), losses);

        let allowed = grant.limits.highest;
        let refused = self.asked_by_threads().filter(|asked| grant.may_ask && *asked > allowed);
        let detail = refused
            .map(|asked| format!("a thread asked for priority {asked}, and is allowed {allowed}"));
        self.set_problem(Cause::Join, detail, losses);
    }

    /// Puts on record what the engine and the poller have found since the last call.
    pub fn record_losses(&mut self, losses: &mut Losses) {
        for (cause, counter, detail) in COUNTED {
            let count = self.sides.total(counter);
            let recorded = self.recorded_losses.insert(cause, count).unwrap_or(0);
            if count > recorded {
                losses.record(cause, Some(self.affected()), count - recorded, detail);
            }
        }
        // A sleep may be a wait for work that the interposer sees.
        let polling = self.polling.as_ref().filter(|_| !self.has_unseen_work());
        let sleeps = polling.is_some_and(Polling::sleeps_while_it_waits);
        self.set_problem(Cause::Sleeps, sleeps.then(|| SLEEPS.into()), losses);
    }
}

type Counter = fn(&ClientStatus) -> &AtomicU64;

/// The losses that the engines count.
const COUNTED: [(Cause, Counter, &str); 4] = [
    (Cause::Throttle, |status| &status.throttles, THROTTLED),
    (Cause::Budget, |status| &status.spent_budgets, OVER_BUDGET),
    (Cause::Slice, |status| &status.relief_slices, RELIEVED),
    (Cause::Query, |status| &status.stuck_queries, STUCK),
];

const THROTTLED: &str = "its priority used up rt_runtime, and was best effort for a while";
const OVER_BUDGET: &str = "it went over budget, and was best effort for the rest of its period";
const RELIEVED: &str =
    "it was parked for so long that it got a time slice, to spare it the driver's watchdog";
const STUCK: &str = "CUDA kept its interposer waiting for an answer, so it could not tell when \
                     its work ended and counted as idle meanwhile";
const UNDIVIDED: &str = "its rule tells threads apart, but no interposer does, so all of them \
                         have the rule's own priority and deadline";
const SLEEPS: &str = "it is polled but seems to sleep while it waits for the GPU, so it looks \
                      idle then; was LD_PRELOAD=libgpuprio.so forgotten?";
