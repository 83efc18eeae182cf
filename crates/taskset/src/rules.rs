//! A task set's GPU priorities, written as a policy.

use crate::syntax::{quoted, quoted_duration};
use crate::{Match, TaskFile};
use gpuprio_analysis::{Policy, Task, TaskSet};
use gpuprio_config::document::{Document, Problem};
use gpuprio_policy::Priority;
use std::cmp::Reverse;
use std::path::Path;

/// Why no policy gives the tasks their priorities.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Two tasks have the same `match`.
    #[error(transparent)]
    SameMatch(Problem),
    /// This many tasks need a priority of their own.
    #[error("{0} real-time tasks use the GPU, but a policy has only {top} priorities", top = Priority::MAX)]
    TooManyTasks(usize),
    /// A setting or a budget is outside what the daemon allows.
    #[error("the daemon would not take this task set's settings")]
    Rejected(#[source] Problem),
}

/// A policy that the daemon would take.
#[derive(Debug)]
pub struct Emitted {
    /// The policy file.
    pub text: String,
    /// What is valid but may not be meant.
    pub warnings: Vec<String>,
}

struct Rule<'a> {
    task: &'a Task,
    matcher: Match,
}

impl Rule<'_> {
    fn text(&self, priority: usize) -> String {
        let name = quoted(&self.task.name);
        let mut text = format!("\n[[rule]]\nname = {name}\nmatch = {}\n", self.matcher.toml);
        text += &format!("priority = {priority}\n");
        if let Some(budget) = self.task.budget {
            text += &format!("budget = {}\n", quoted_duration(budget.runtime));
            text += &format!("period = {}\n", quoted_duration(budget.period));
        }
        text
    }
}

/// The settings that the bounds rest on, where they are not the defaults.
fn daemon_table(set: &TaskSet, policy: Policy) -> String {
    let default = gpuprio_config::Settings::default();
    let mut text = format!("\n[daemon]\ncpu = {}\n", set.daemon_cpu);
    if policy.polls() {
        text += "mode = \"kthread\"\n";
        text += &format!("poll_interval = {}\n", quoted_duration(set.poll_interval));
    }
    text += &format!("linger = {}\n", quoted_duration(set.least_linger()));
    if set.parking_limit != default.parking_limit {
        text += &format!("rt_runtime = {}\n", quoted_duration(set.parking_limit.runtime));
        text += &format!("rt_period = {}\n", quoted_duration(set.parking_limit.period));
    }
    text
}

/// A rule for each task that uses the GPU, and is real-time or has a `match`.
fn rules<'a>(
    file: &TaskFile,
    set: &'a TaskSet,
    warnings: &mut Vec<String>,
) -> Result<Vec<Rule<'a>>, Error> {
    let mut rules = Vec::<Rule<'_>>::new();
    for (index, task) in set.tasks.iter().enumerate().filter(|(_, task)| task.uses_gpu()) {
        let name = &task.name;
        let matcher = match &file.matches[index] {
            Some(given) => given.clone(),
            None if !task.is_real_time() => continue,
            None => {
                warnings.push(format!(
                    "task {name:?} has no `match`, so its rule is for programs of that name"
                ));
                Match::by_name(name)
            }
        };
        match rules.iter().find(|rule| rule.matcher.is_like(&matcher)) {
            None => rules.push(Rule { task, matcher }),
            Some(twin) if !twin.task.is_real_time() && !task.is_real_time() => {}
            Some(twin) => {
                let message = format!(
                    "tasks {:?} and {name:?} have the same `match`, so no rule can give them \
                     different GPU priorities: tell them apart, with `arg` for example, or merge them",
                    twin.task.name
                );
                return Err(Error::SameMatch(file.problem(index, message)));
            }
        }
    }
    Ok(rules)
}

/// The policy for `set`, which is the file's with any assigned priorities.
pub fn emit(file: &TaskFile, set: &TaskSet, policy: Policy) -> Result<Emitted, Error> {
    let mut warnings = Vec::new();
    let mut rules = rules(file, set, &mut warnings)?;
    let mut levels: Vec<_> =
        rules.iter().map(|rule| rule.task.gpu_level()).filter(|level| *level > 0).collect();
    levels.sort_unstable();
    let top = Priority::MAX.get();
    if levels.len() > top.into() {
        return Err(Error::TooManyTasks(levels.len()));
    }
    let uses_ranks = levels.last().is_some_and(|highest| *highest > top.into());

    // The first rule that matches wins, so a narrow one must precede a wide one.
    rules.sort_by_key(|rule| (rule.matcher.breadth(), Reverse(rule.task.gpu_level())));
    let mut text = format!("# Written by `gpuprio analyze` for {}.\n", policy.name());
    if uses_ranks {
        text += &format!("# The tasks' priorities exceed {top}, so these are their ranks.\n");
    }
    text += &daemon_table(set, policy);
    for rule in &rules {
        let level = rule.task.gpu_level();
        let rank = levels.partition_point(|other| *other <= level);
        text += &rule.text(if uses_ranks { rank } else { level as usize });
    }
    let checked = Document::decode(Path::new("the policy"), text.as_bytes())
        .and_then(|document| gpuprio_config::Policy::from_document(&document))
        .map_err(Error::Rejected)?;
    warnings.extend(checked.warnings.into_iter().map(|warning| warning.message));
    Ok(Emitted { text, warnings })
}
