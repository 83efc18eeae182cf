//! The answer to `gpuprio status`.

use crate::control::Daemon;
use crate::control::client::Client;
use crate::control::losses::Visibility;
use crate::control::registry::Registry;
use crate::control::trust::may_inspect;
use crate::inspect::threads::{self, Glance};
use crate::workers;
use gpuprio_linux::clock::{self, nanos};
use gpuprio_linux::{Cores, ThreadId, UserId, machine};
use gpuprio_policy::Pid;
use gpuprio_protocol::Activity;
use gpuprio_protocol::status::{Budget, Cause, Process, State, Status};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::task::JoinSet;
use tokio::time::timeout;

/// How long each step waits for fresh facts, before it makes do with the old ones.
const PATIENCE: Duration = Duration::from_millis(200);

/// What is read about a client only when somebody asks.
#[derive(Default)]
struct Extras {
    glance: Glance,
    preemption: Option<&'static str>,
}

/// A client that is still being identified is left out, unless that has stalled.
fn is_listed(client: &Client) -> bool {
    client.uses_gpu() && (client.facts.is_some() || client.has_problem(Cause::Unreadable))
}

async fn read_extras(daemon: &Daemon, chosen: impl Fn(&Client) -> bool) -> BTreeMap<Pid, Extras> {
    let mut jobs = JoinSet::new();
    let core = daemon.registry.borrow().core.current;
    for client in daemon.registry.borrow().clients.values() {
        if !chosen(client) || client.has_problem(Cause::Unreadable) {
            continue;
        }
        let turn = Arc::clone(&client.glance_turn).lock_owned();
        let process = Arc::clone(&client.process);
        let driver = daemon.driver();
        let contexts = client.contexts.clone();
        jobs.spawn_local(timeout(PATIENCE, async move {
            let turn = turn.await;
            let job = workers::run(move || {
                let preemption = driver.preemption(&contexts);
                // A worker that is stuck here must not keep the driver's device open.
                drop(driver);
                let glance = threads::glance(&process, core).unwrap_or_default();
                drop(turn);
                (process.pid(), Extras { glance, preemption })
            });
            job.await
        }));
    }
    jobs.join_all().await.into_iter().flatten().collect()
}

/// The `chosen` clients as they stand, once all that was decided has taken effect.
async fn describe(
    daemon: &Daemon,
    viewer: UserId,
    chosen: impl Fn(&Client) -> bool,
) -> Vec<Process> {
    let chosen = |client: &Client| is_listed(client) && chosen(client);
    let mut extras = read_extras(daemon, chosen).await;
    daemon.engine.settle().await;
    let mut registry = daemon.registry.borrow_mut();
    for (pid, extras) in &mut extras {
        let facts = registry.clients.get_mut(pid).and_then(|client| client.facts.as_mut());
        if let Some((facts, name)) = facts.zip(extras.glance.short_name.take()) {
            facts.short_name = name;
        }
    }
    let clients = registry.clients.values().filter(|client| chosen(client));
    let describe = |client: &Client| {
        let extras = extras.remove(&client.pid()).unwrap_or_default();
        of_client(daemon, &registry, client, extras, viewer)
    };
    clients.map(describe).collect()
}

pub async fn of_one(daemon: &Daemon, pid: Pid, viewer: UserId) -> Option<Process> {
    describe(daemon, viewer, |client| client.pid() == pid).await.pop()
}

pub async fn of_all(daemon: &Daemon, viewer: UserId) -> Status {
    daemon.discovery.refresher.refresh(PATIENCE).await;
    daemon.inspect_clients(PATIENCE, |client| client.facts.is_none()).await;
    let hides_others =
        !may_inspect(viewer, UserId::ROOT) && workers::run(machine::hides_processes).await;
    let visibility = |owner| match may_inspect(viewer, owner) {
        true => Visibility::Whole,
        false if hides_others => Visibility::Hidden,
        false => Visibility::ShortName,
    };
    let is_visible = |client: &Client| !matches!(visibility(client.owner()), Visibility::Hidden);
    let processes = describe(daemon, viewer, is_visible).await;

    let mut registry = daemon.registry.borrow_mut();
    registry.keep_core();
    registry.record_client_losses();
    let mut status = of_daemon(daemon, &registry);
    status.processes = processes;
    status.losses = registry.losses.report(visibility);
    status
}

fn of_daemon(daemon: &Daemon, registry: &Registry) -> Status {
    let engine = &daemon.engine.status;
    let settings = registry.policy.settings;
    let choice = daemon.choice.borrow();
    let limit = choice.driver.parking_limit(settings.parking_limit);
    let mut status = Status::default();
    status.backend = choice.backend.name.into();
    status.passed_over = choice.passed_over.iter().map(ToString::to_string).collect();
    status.patch_revision = choice.driver.patch_revision();
    status.mode = settings.mode.name().into();
    status.policy_path.clone_from(&daemon.policy_path);
    status.cpu = registry.core.current;
    status.cores = Cores::of(ThreadId::CALLER).unwrap_or_default().iter().collect();
    status.linger_ns = nanos(settings.linger);
    status.poll_interval_ns = nanos(settings.poll_interval);
    status.rt_runtime_ns = nanos(limit.runtime);
    status.rt_period_ns = nanos(limit.period);
    status.real_time = engine.is_real_time.load(Relaxed);
    status.throttled = engine.is_throttled.load(Relaxed);
    status.deadline_misses = engine.deadline_misses.load(Relaxed);
    status.unmatched_rules = registry.rule_use.unmatched_rules(&registry.policy.rules);
    status.unmatched_threads = registry.rule_use.unmatched_threads(&registry.policy.rules);
    status.updates.count = engine.updates.load(Relaxed);
    status.updates.failed = engine.failures.load(Relaxed);
    status.updates.total_ns = engine.total_update_ns.load(Relaxed);
    status.updates.longest_ns = engine.longest_update_ns.load(Relaxed);
    status
}

fn state_of(daemon: &Daemon, client: &Client, seems_busy: bool) -> State {
    let lacks_handle =
        daemon.driver().needs_handles() && client.handle.is_none() && !client.contexts.is_empty();
    let is_busy = client.status.is_busy.load(Relaxed) || seems_busy;
    if client.status.parked_since().is_some() && !lacks_handle {
        State::Parked
    } else if is_busy && client.halt.reason().is_none() {
        State::Running
    } else {
        State::Idle
    }
}

fn of_client(
    daemon: &Daemon,
    registry: &Registry,
    client: &Client,
    extras: Extras,
    viewer: UserId,
) -> Process {
    let now = clock::now();
    let grant = client.grant(&registry.policy);
    let terms = grant.terms;
    let page = client.activity(registry.policy.settings.mode).map(|source| source.page());
    let seems_busy =
        page.map_or(extras.glance.is_runnable, |page| page.activity() == Activity::Busy);

    let mut process = Process::default();
    process.pid = client.pid().0;
    if may_inspect(viewer, client.owner()) {
        process.name = client.name();
        process.title = client.title();
        process.node = client.facts.as_ref().and_then(|facts| facts.identity.node());
        process.responses = client.status.responses.report();
        let tally = page.and_then(|page| page.history().tally());
        process.busy_ns = tally.map(|tally| nanos(tally.work(now)));
    } else {
        process.name = client.short_name();
        process.title = client.short_name();
    }
    process.priority = terms.priority.get();
    let highest = client.highest(&grant);
    process.highest_priority = (highest > terms.priority).then_some(highest.get());
    process.deadline_ns = grant.limits.shortest_deadline.map(nanos);
    process.deadline_misses = client.status.deadline_misses.load(Relaxed);
    process.rule = client.rule.as_ref().map(|rule| rule.name.clone());
    process.state = state_of(daemon, client, seems_busy);
    process.segments = page.map_or(0, |page| page.segments());
    process.parked_ns = client.status.parked_ns(now);
    process.linger_ns = nanos(terms.linger);
    process.budget = terms.budget.map(|limit| {
        let mut budget = Budget::default();
        budget.runtime_ns = nanos(limit.runtime);
        budget.period_ns = nanos(limit.period);
        budget.used_ns = client.status.budget_used_ns.load(Relaxed);
        budget
    });
    process.interposed = client.join.is_some();
    process.over_budget = client.status.is_over_budget.load(Relaxed);
    process.throttled = client.status.is_throttled.load(Relaxed);
    process.throttles =
        client.status.throttles.load(Relaxed) + client.status.spent_budgets.load(Relaxed);
    process.exempt = terms.exempt;
    process.polled = client.polling.is_some();
    process.unseen_work = client.has_unseen_work();
    process.stopped = client.halt.reason().is_some();
    process.halted = client.halt.reason().map(|halt| halt.name().into());
    process.preemption = extras.preemption.map(Into::into);
    process.watcher = extras.glance.watcher.filter(|_| client.join.is_some());
    process.problem = client.worst_problem().map(Into::into);
    process
}
