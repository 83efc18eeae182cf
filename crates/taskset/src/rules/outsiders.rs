//! The user's own rules, where they let a program outside the task set delay one in it.

use super::GpuNumbers;
use crate::TaskFile;
use gpuprio_analysis::{Task, TaskSet};
use gpuprio_config::Policy;
use gpuprio_core::Priority;
use gpuprio_policy::Rule;

/// The highest GPU priority that the rule gives, or lets any user ask for.
fn highest(rule: &Rule) -> u8 {
    let of_threads = rule.threads.iter().filter_map(|thread| rule.priority_for(thread));
    let of_process = rule.priority.or(rule.cpu_priority);
    let asked = if rule.fixed { None } else { rule.max_priority };
    of_threads.chain(of_process).chain(asked).max().map_or(0, Priority::get)
}

/// What a program under `rule` can do to a task whose GPU priority is `level`.
fn threat(rule: &Rule, level: u8) -> Option<String> {
    if rule.exempt {
        Some("makes a program exempt".into())
    } else if highest(rule) >= level {
        Some(format!("gives a program priority {}", highest(rule)))
    } else if rule.priority.is_none() || rule.per_thread {
        Some("lets a real-time program have its CPU priority on the GPU".into())
    } else if !rule.fixed {
        Some("is not `fixed`, so root can ask for any priority under it".into())
    } else {
        None
    }
}

/// A warning for each of `rules` that can put a program outside `set` in the way of its tasks.
pub fn rules_above<'a>(
    file: &TaskFile,
    set: &TaskSet,
    rules: impl Iterator<Item = &'a Rule>,
) -> Vec<String> {
    let Ok(numbers) = GpuNumbers::new(set) else { return Vec::new() };
    let bounded = set.tasks.iter().filter(|task| task.is_bounded_holder());
    let Some(lowest) = bounded.min_by_key(|task| task.gpu_level()) else { return Vec::new() };
    let matchers: Vec<_> = (0..set.tasks.len()).map(|task| file.matcher(task)).collect();
    let is_for_a_task = |rule: &Rule| {
        matchers.iter().any(|matcher| matcher.is_meant_by(&rule.conditions))
            || (rule.exempt && set.tasks.iter().any(Task::is_exempt))
    };
    let warning = |rule: &Rule| {
        let threat = threat(rule, numbers.of(lowest))?;
        Some(format!(
            "rule {:?} {threat}. If one outside the task set falls under it and uses the GPU, \
             the bound of {:?} does not hold: add that program as a task, or change the rule",
            rule.name, lowest.name
        ))
    };
    rules.filter(|rule| !is_for_a_task(rule)).filter_map(warning).collect()
}

/// The names of the user's rules in `old` that `new` does not have.
pub fn lost_rules(old: &Policy, new: &Policy) -> Vec<String> {
    let is_kept = |rule: &&Rule| new.rules.iter().any(|other| other.conditions == rule.conditions);
    let lost = old.rules.iter().filter(|rule| !rule.inherit && !is_kept(rule));
    lost.map(|rule| rule.name.clone()).collect()
}
