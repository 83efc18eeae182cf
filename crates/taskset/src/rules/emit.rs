//! From a task set and the policy that is there to a new policy.

use super::process::ProcessRule;
use super::{EmitError, GpuNumbers, merge};
use crate::TaskFile;
use gpuprio_analysis::{TaskSet, Variant};
use gpuprio_config::document::Document;
use std::cmp::Reverse;
use std::path::Path;

/// A policy that the daemon would take.
#[derive(Debug)]
pub struct Emitted {
    /// The policy file.
    pub text: String,
    /// The same, as the daemon reads it.
    pub policy: gpuprio_config::Policy,
    /// The assumptions that it cannot make hold, and what is valid but may not be meant.
    pub warnings: Vec<String>,
}

fn same_match(file: &TaskFile, earlier: &ProcessRule<'_>, later: &ProcessRule<'_>) -> EmitError {
    let message = format!(
        "tasks {:?} and {:?} have the same `match`, so no rule can tell them apart: add an `arg` \
         for example, or give both the same `process` if they are threads of one",
        earlier.name(),
        later.name()
    );
    EmitError::SameMatch(file.problem(later.first(), message))
}

/// A rule for each process that uses the GPU, unless it is best effort and has no `match`.
fn process_rules<'a>(
    file: &'a TaskFile,
    set: &'a TaskSet,
    numbers: &'a GpuNumbers,
    warnings: &mut Vec<String>,
) -> Result<Vec<ProcessRule<'a>>, EmitError> {
    let mut rules = Vec::<ProcessRule<'_>>::new();
    for tasks in set.by_process() {
        let rule = ProcessRule::new(file, set, numbers, tasks);
        warnings.extend(rule.warnings());
        if !rule.is_needed() {
            continue;
        }
        match rules.iter().find(|earlier| earlier.matcher.is_like(&rule.matcher)) {
            None => rules.push(rule),
            Some(twin) if twin.is_best_effort() && rule.is_best_effort() => {}
            Some(twin) => return Err(same_match(file, twin, &rule)),
        }
    }
    // The first rule that matches wins, so a narrow one must precede a wide one.
    rules.sort_by_key(|rule| (rule.matcher.breadth(), Reverse(rule.highest())));
    Ok(rules)
}

/// The policy for `set`, which is the file's with any assigned priorities. It has all that
/// `base` says, but for the rules that this function has written into it before.
pub fn emit(
    file: &TaskFile,
    set: &TaskSet,
    variant: Variant,
    base: Option<&Document>,
) -> Result<Emitted, EmitError> {
    let mut warnings = Vec::new();
    let numbers = GpuNumbers::new(set)?;
    let rules = process_rules(file, set, &numbers, &mut warnings)?;
    let old =
        base.map(gpuprio_config::Policy::from_document).transpose().map_err(EmitError::Base)?;
    let old = old.unwrap_or_default();
    let has_lead = |rule: &&gpuprio_policy::Rule| rule.lead.is_some_and(|lead| !lead.is_zero());
    let leading = old.rules.iter().find(has_lead);
    if let Some(rule) = leading
        && set.tasks.iter().all(|task| task.lead.is_zero())
    {
        warnings.push(format!(
            "rule {:?} has a `lead`, which is off for these tasks: give a task `lead` to keep it",
            rule.name
        ));
    }
    let rules: Vec<_> = rules.iter().map(|rule| rule.table(leading.is_some())).collect();
    let mut text =
        merge::merge(base, &old.settings, set, variant, rules).map_err(EmitError::Base)?;
    if numbers.are_ranks() {
        text.insert_str(0, merge::RANKS);
    }
    let checked = Document::decode(Path::new("the policy"), text.as_bytes())
        .and_then(|document| gpuprio_config::Policy::from_document(&document))
        .map_err(EmitError::Rejected)?;
    warnings.extend(checked.warnings.iter().map(|warning| warning.message.clone()));
    Ok(Emitted { text, policy: checked, warnings })
}

impl Emitted {
    /// Says in its first line that deadlines may be missed.
    pub fn mark_as_unschedulable(&mut self) {
        self.text.insert_str(0, merge::UNSCHEDULABLE);
    }
}
