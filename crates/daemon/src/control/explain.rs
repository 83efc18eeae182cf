//! The answer to `gpuprio explain`.

use super::client::Client;
use super::refusal::Refusal;
use super::registry::Registry;
use super::trust::may_inspect;
use gpuprio_config::Policy;
use gpuprio_linux::{Process, UserId};
use gpuprio_policy::{Condition, Identity, Pid};
use gpuprio_protocol::status::{Explanation, Trial};
use std::sync::Arc;

/// Explains any process, whether or not it uses the GPU yet.
pub fn explain(registry: &Registry, pid: Pid, viewer: UserId) -> Result<Explanation, Refusal> {
    if let Some(client) = registry.clients.get(&pid) {
        return of_client(client, &registry.policy, viewer);
    }
    let process = Process::open(pid).map_err(|_| Refusal::Hidden(pid))?;
    let stranger = Client::new(Arc::new(process), &registry.policy).ok_or(Refusal::Hidden(pid))?;
    of_client(&stranger, &registry.policy, viewer)
}

fn of_client(client: &Client, policy: &Policy, viewer: UserId) -> Result<Explanation, Refusal> {
    if !may_inspect(viewer, client.owner()) {
        return Err(Refusal::Hidden(client.pid()));
    }
    let mut explanation = Explanation::default();
    explanation.pid = client.pid().0;
    explanation.uses_gpu = client.uses_gpu();
    explanation.facts = facts(&client.identity);
    explanation.tried = trials(&client.identity, policy);
    explanation.priority = client.terms(policy).priority.get();
    explanation.reason = reason(client, policy);
    Ok(explanation)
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

fn reason(client: &Client, policy: &Policy) -> String {
    let terms = client.terms(policy);
    let rule_gives_one = client.rule.as_ref().is_some_and(|rule| rule.priority.is_some());
    match client.asked() {
        _ if terms.exempt => "it is exempt: never parked, and never raising the floor".into(),
        _ if client.set_priority.is_some() => "`gpuprio set` gave it".into(),
        Some(asked) if asked == terms.priority => "it asked for that".into(),
        Some(asked) => format!("it asked for {asked}, which is more than it is allowed"),
        None if rule_gives_one => "its rule gives it".into(),
        None if terms.priority.is_real_time() => "that is its highest real-time priority".into(),
        None => "no rule gives it one, and it has no real-time thread".into(),
    }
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
