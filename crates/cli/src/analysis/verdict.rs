//! What `gpuprio analyze` prints.

use super::{Choice, advice};
use crate::output::{self, millis, row};
use gpuprio_analysis::{Method, Outcome, Report, Task, TaskSet, Term, analyze, assign};
use gpuprio_protocol::Plain;
use serde_json::{Value, json};
use std::time::Duration;

/// The columns that a bound is split into.
const SHARES: [(&str, &[Term]); 7] = [
    ("own", &[Term::OwnCpu, Term::OwnGpu]),
    ("preemption", &[Term::Preemption]),
    ("GPU", &[Term::Gpu]),
    ("updates", &[Term::OwnUpdates, Term::Blocking, Term::Updates, Term::Daemon]),
    ("linger", &[Term::Linger, Term::Gaps]),
    ("holding", &[Term::Holding]),
    ("polling", &[Term::OwnPolling, Term::Polling]),
];

pub struct Verdict<'a> {
    pub set: &'a TaskSet,
    pub choice: &'a Choice,
    pub report: &'a Report,
}

/// Rounded up, so that a bound stays one.
pub fn micros(time: Duration) -> u64 {
    time.as_nanos().div_ceil(1000).try_into().unwrap_or(u64::MAX)
}

fn share(outcome: &Outcome, terms: &[Term]) -> Duration {
    if outcome.bound().is_none() {
        return Duration::ZERO;
    }
    outcome.parts().iter().filter(|part| terms.contains(&part.term)).map(|part| part.time).sum()
}

impl Verdict<'_> {
    fn tasks(&self) -> impl Iterator<Item = (&Task, &Outcome)> {
        self.set.tasks.iter().zip(&self.report.tasks)
    }

    /// Each reason for a negative verdict, with what would help.
    pub fn problems(&self) -> Vec<String> {
        let set = self.set;
        let &Choice { policy, method, assign: is_assigned } = self.choice;
        let findings = self.report.findings.iter().map(|finding| advice::finding(set, finding));
        let outcomes = self.report.tasks.iter().enumerate();
        let misses = outcomes.filter_map(|(index, outcome)| advice::miss(set, index, outcome));
        let mut problems: Vec<_> = findings.chain(misses).collect();
        if problems.is_empty() || self.report.tasks.contains(&Outcome::GaveUp) {
            return problems;
        }
        let assigned = || analyze(&assign(set, policy, method)?, policy, method);
        if is_assigned {
            problems.push("The search found no GPU priorities that help.".into());
        } else if assigned().is_ok_and(|report| report.is_schedulable()) {
            problems.push("Every deadline holds with other GPU priorities: pass --assign.".into());
        }
        problems
    }

    pub fn json(&self, warnings: &[String]) -> Value {
        let task = |(task, outcome): (&Task, &Outcome)| {
            let parts = outcome.parts().iter().map(|part| {
                let cause = part.task.map(|other| &self.set.tasks[other].name);
                json!({ "term": part.term.name(), "task": cause, "us": micros(part.time) })
            });
            json!({
                "name": task.name,
                "bound_us": outcome.bound().map(micros),
                "deadline_us": micros(task.deadline),
                "slack_us": outcome.bound().map(|bound| micros(task.deadline) - micros(bound)),
                "priority": task.priority,
                "gpu_priority": if task.uses_gpu() { Some(task.gpu_level()) } else { None },
                "terms": parts.collect::<Vec<_>>(),
            })
        };
        json!({
            "schedulable": self.report.is_schedulable(),
            "policy": self.choice.policy.name(),
            "method": self.choice.method.name(),
            "tasks": self.tasks().map(task).collect::<Vec<_>>(),
            "problems": self.problems(),
            "warnings": warnings,
        })
    }

    fn table(&self) -> String {
        let is_used = |terms| self.tasks().any(|(_, outcome)| !share(outcome, terms).is_zero());
        let shares: Vec<_> = SHARES.into_iter().filter(|(_, terms)| is_used(terms)).collect();
        let mut rows = vec![row!["task", "core", "CPU/GPU prio", "deadline", "slack", "bound"]];
        for (index, (name, _)) in shares.iter().enumerate() {
            let sign = if index == 0 { "=" } else { "+" };
            rows[0].push(format!("{sign} {name}"));
        }
        for (task, outcome) in self.tasks() {
            let level = if task.uses_gpu() { task.gpu_level().to_string() } else { "-".into() };
            let mut cells = row![task.name, task.cpu, format!("{}/{level}", task.priority)];
            cells.extend(match (outcome, outcome.bound()) {
                (Outcome::BestEffort, _) => row!["-", "-", "-"],
                (_, None) => row![millis(task.deadline), "-", "none"],
                (_, Some(bound)) => {
                    let shares = shares.iter().map(|(_, terms)| share(outcome, terms));
                    let times = [task.deadline, task.deadline - bound, bound].into_iter();
                    times.chain(shares).map(millis).collect()
                }
            });
            rows.push(cells);
        }
        output::table(&format!("<{}", ">".repeat(5 + shares.len())), &rows)
    }

    pub fn text(&self) -> String {
        let Choice { policy, method, .. } = self.choice;
        let mut lines = vec![self.table(), String::new()];
        lines.extend(self.problems().iter().map(|problem| Plain(problem).to_string()));
        lines.push(format!(
            "{} under {}, by the `{}` method. Times are in ms.",
            if self.report.is_schedulable() { "Schedulable" } else { "Not schedulable" },
            policy.name(),
            method.name()
        ));
        if *method == Method::Safe {
            lines.push("Exempt processes and the `gate` backend are outside the model.".into());
        }
        lines.join("\n")
    }
}
