//! The answer to `gpuprio status`.

use super::client::Client;
use super::registry::Registry;
use super::threads;
use super::trust::{is_trusted, may_inspect};
use gpuprio_linux::clock::{self, nanos};
use gpuprio_linux::{UserId, machine};
use gpuprio_protocol::Activity;
use gpuprio_protocol::status::{Budget, Process, State, Status};
use std::sync::atomic::Ordering::Relaxed;

pub fn of_all(registry: &Registry, viewer: UserId) -> Status {
    let (engine, mut status) = (&registry.engine.status, Status::default());
    status.backend = registry.choice.backend.name.into();
    status.passed_over = registry.choice.passed_over.iter().map(ToString::to_string).collect();
    status.mode = registry.policy.settings.mode.name().into();
    let settings = registry.policy.settings;
    let limit = registry.choice.driver.parking_limit(settings.parking_limit);
    (status.cpu, status.linger_ns) = (settings.cpu, nanos(settings.linger));
    status.poll_interval_ns = nanos(settings.poll_interval);
    (status.rt_runtime_ns, status.rt_period_ns) = (nanos(limit.runtime), nanos(limit.period));
    status.real_time = engine.is_real_time.load(Relaxed);
    status.throttled = engine.is_throttled.load(Relaxed);
    status.updates.count = engine.updates.load(Relaxed);
    status.updates.failed = engine.failures.load(Relaxed);
    status.updates.total_ns = engine.total_update_ns.load(Relaxed);
    status.updates.longest_ns = engine.longest_update_ns.load(Relaxed);
    let sees_all = is_trusted(viewer) || !machine::hides_processes();
    let visible =
        registry.clients.values().filter(|client| sees_all || may_inspect(viewer, client.owner()));
    status.processes = visible.map(|client| of_client(registry, client, viewer)).collect();
    status
}

pub fn of_client(registry: &Registry, client: &Client, viewer: UserId) -> Process {
    let (terms, mut process) = (client.terms(&registry.policy), Process::default());
    let page = client.activity(registry.policy.settings.mode).map(|activity| activity.page());
    let is_busy = || match page {
        Some(page) => page.activity() == Activity::Busy,
        None => threads::any_is_runnable(&client.process),
    };
    let can_be_parked = !registry.choice.driver.needs_handles()
        || client.search.handle.is_some()
        || client.contexts.is_empty();
    process.state = if client.status.parked_since().is_some() && can_be_parked {
        State::Parked
    } else if !client.stopped && (client.status.is_busy.load(Relaxed) || is_busy()) {
        State::Running
    } else {
        State::Idle
    };
    process.pid = client.pid().0;
    (process.name, process.title) = if may_inspect(viewer, client.owner()) {
        (client.name(), client.title())
    } else {
        (client.public_name(), client.public_name())
    };
    process.priority = terms.priority.get();
    process.rule = client.rule.as_ref().map(|rule| rule.name.clone());
    process.segments = page.map_or(0, |page| page.segments());
    let (now, tally) = (clock::now(), page.and_then(|page| page.history().tally()));
    process.busy_ns =
        tally.filter(|_| may_inspect(viewer, client.owner())).map(|tally| nanos(tally.work(now)));
    (process.parked_ns, process.linger_ns) = (client.status.parked_ns(now), nanos(terms.linger));
    process.budget = terms.budget.map(|limit| {
        let mut budget = Budget::default();
        (budget.runtime_ns, budget.period_ns) = (nanos(limit.runtime), nanos(limit.period));
        budget.used_ns = client.status.budget_used_ns.load(Relaxed);
        budget
    });
    process.interposed = client.join.is_some();
    process.over_budget = client.status.is_over_budget.load(Relaxed);
    process.exempt = terms.exempt;
    process.polled = client.polled.is_some();
    process.stopped = client.stopped;
    let preemption = registry.choice.driver.preemption(&client.contexts);
    process.preemption = preemption.map(Into::into);
    process.watcher = client
        .join
        .as_ref()
        .and_then(|_| threads::watcher(&client.process, registry.policy.settings.cpu));
    process.problem.clone_from(&client.problem);
    process
}
