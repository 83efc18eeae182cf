//! The answer to `gpuprio explain`.

use super::Refusal;
use super::rate_limit::Slot;
use crate::control::Daemon;
use crate::control::client::Client;
use crate::control::trust::may_inspect;
use crate::inspect::threads;
use crate::workers;
use gpuprio_config::Policy;
use gpuprio_linux::{Process, UserId};
use gpuprio_policy::{Condition, Identity, Pid, Priority, Rule, Terms, first_match, terms_for};
use gpuprio_protocol::status::{Explanation, Trial};
use std::time::Duration;

/// How long procfs may take to say who a process is.
const PATIENCE: Duration = Duration::from_secs(2);

/// Explains any process, whether or not it uses the GPU yet.
pub async fn explain(
    daemon: &Daemon,
    pid: Pid,
    viewer: UserId,
    slot: &Slot,
) -> Result<Explanation, Refusal> {
    let known = {
        let registry = daemon.registry.borrow();
        let client = registry.clients.get(&pid).filter(|client| client.facts.is_some());
        client.map(|client| (client.owner(), of_client(client, &registry.policy)))
    };
    let mut explanation = match known {
        Some((owner, explanation)) if may_inspect(viewer, owner) => explanation,
        Some(_) => return Err(Refusal::Hidden(pid)),
        None => {
            let (identity, cpu_priority) = look_at(pid, viewer, slot.clone()).await?;
            of_stranger(&identity, cpu_priority, &daemon.registry.borrow().policy)
        }
    };
    explanation.pid = pid.0;
    Ok(explanation)
}

/// The identity and the CPU priority of a process that is no client.
async fn look_at(pid: Pid, viewer: UserId, slot: Slot) -> Result<(Identity, Priority), Refusal> {
    let job = workers::run(move || {
        let _kept_while_stuck = slot;
        let process = Process::open(pid)?;
        Ok((process.identity()?, threads::cpu_priority(&process)?))
    });
    let seen: gpuprio_linux::Result<(Identity, Priority)> =
        tokio::time::timeout(PATIENCE, job).await.map_err(|_| Refusal::Unreadable(pid))?;
    match seen {
        Ok((identity, priority)) if may_inspect(viewer, UserId(identity.uid)) => {
            Ok((identity, priority))
        }
        Err(error) if !error.is_gone() && may_inspect(viewer, UserId::ROOT) => Err(error.into()),
        Ok(_) | Err(_) => Err(Refusal::Hidden(pid)),
    }
}

fn of_stranger(identity: &Identity, cpu_priority: Priority, policy: &Policy) -> Explanation {
    let rule = first_match(&policy.rules, identity);
    let terms = terms_for(rule, cpu_priority, None, policy.settings.linger);
    of_identity(identity, rule, terms, policy)
}

fn of_client(client: &Client, policy: &Policy) -> Explanation {
    let identity = client.facts.as_ref().map(|facts| facts.identity.clone()).unwrap_or_default();
    let terms = client.terms(policy);
    let mut explanation = of_identity(&identity, client.rule.as_ref(), terms, policy);
    explanation.uses_gpu = client.uses_gpu();
    explanation.reason = match client.asked() {
        _ if terms.exempt => explanation.reason,
        _ if client.set_priority.is_some() => "`gpuprio set` gave it".into(),
        Some(asked) if asked == terms.priority => "it asked for that".into(),
        Some(asked) => format!("it asked for {asked}, which is more than it is allowed"),
        None => explanation.reason,
    };
    explanation
}

fn of_identity(
    identity: &Identity,
    rule: Option<&Rule>,
    terms: Terms,
    policy: &Policy,
) -> Explanation {
    let reason = match rule.and_then(|rule| rule.priority) {
        _ if terms.exempt => "it is exempt: never parked, and never raising the floor",
        Some(_) => "its rule gives it",
        None if terms.priority.is_real_time() => "that is its highest real-time priority",
        None => "no rule gives it one, and it has no real-time thread",
    };
    let mut explanation = Explanation::default();
    explanation.facts = facts(identity);
    explanation.tried = trials(identity, policy);
    explanation.priority = terms.priority.get();
    explanation.reason = reason.into();
    explanation
}

/// The rules up to the one that wins.
fn trials(identity: &Identity, policy: &Policy) -> Vec<Trial> {
    let mut trials = Vec::new();
    for (rule, place) in policy.placed_rules() {
        let failing = rule.conditions.iter().filter(|condition| !condition.holds(identity));
        let mut trial = Trial::default();
        trial.rule = rule.name.clone();
        trial.place = place;
        trial.failures = failing.map(failure).collect();
        let has_won = trial.failures.is_empty();
        trials.push(trial);
        if has_won {
            break;
        }
    }
    trials
}

fn facts(identity: &Identity) -> Vec<(String, String)> {
    let text = |text: &std::ffi::OsStr| text.to_string_lossy().into_owned();
    let groups: Vec<_> = identity.groups.iter().map(u32::to_string).collect();
    let facts = [
        ("exe", identity.exe.as_ref().map(|exe| text(exe.as_os_str()))),
        ("name", identity.name().map(text)),
        ("script", identity.script().map(text)),
        ("arg", (!identity.args.is_empty()).then(|| format!("{:?}", identity.args))),
        ("user", Some(identity.uid.to_string())),
        ("group", Some(groups.join(" "))),
        ("unit", identity.unit().map(Into::into)),
        ("cgroup", identity.cgroup.clone()),
    ];
    facts.into_iter().filter_map(|(key, value)| Some((key.into(), value?))).collect()
}

fn failure(condition: &Condition) -> String {
    match condition {
        Condition::Exe(pattern) => format!("its exe does not fit {:?}", pattern.as_str()),
        Condition::Name(name) => format!("its name is not {name:?}"),
        Condition::Script(script) => format!("its script is not {script:?}"),
        Condition::Arg(arg) => format!("it has no arg {arg:?}"),
        Condition::User(uid) => format!("its user is not {uid}"),
        Condition::Group(gid) => format!("it is not in group {gid}"),
        Condition::Unit(unit) => format!("its unit is not {unit:?}"),
        Condition::Cgroup(pattern) => format!("its cgroup does not fit {:?}", pattern.as_str()),
        Condition::Unknown(account) => format!("there is no {account}"),
        other => format!("{other:?} does not hold"),
    }
}
