//! Which rules have ever matched a GPU user, and which of their `[[rule.thread]]` a thread.

use gpuprio_api::status::UnmatchedThread;
use gpuprio_policy::{Condition, Rule};
use std::collections::{BTreeSet, HashMap};

/// A rule stays the same across a reload if its name and its `match` do.
#[derive(Default)]
pub struct RuleUse(HashMap<String, Vec<UsedRule>>);

struct UsedRule {
    conditions: Vec<Condition>,
    /// The names of the thread rules that have matched.
    threads: BTreeSet<String>,
}

impl RuleUse {
    fn of(&self, rule: &Rule) -> Option<&UsedRule> {
        self.0.get(&rule.name)?.iter().find(|used| used.conditions == rule.conditions)
    }

    pub fn note(&mut self, rule: &Rule, threads: &BTreeSet<String>) {
        if self.of(rule).is_some_and(|used| used.threads.is_superset(threads)) {
            return;
        }
        let alike = self.0.entry(rule.name.clone()).or_default();
        match alike.iter_mut().find(|used| used.conditions == rule.conditions) {
            Some(used) => used.threads.extend(threads.iter().cloned()),
            None => alike
                .push(UsedRule { conditions: rule.conditions.clone(), threads: threads.clone() }),
        }
    }

    /// Forgets the rules that a new policy no longer has.
    pub fn keep_only(&mut self, rules: &[Rule]) {
        let before = std::mem::take(self);
        for rule in rules {
            if let Some(used) = before.of(rule) {
                self.note(rule, &used.threads);
            }
        }
    }

    pub fn unmatched_rules(&self, rules: &[Rule]) -> Vec<String> {
        rules.iter().filter(|rule| self.of(rule).is_none()).map(|rule| rule.name.clone()).collect()
    }

    pub fn unmatched_threads(&self, rules: &[Rule]) -> Vec<UnmatchedThread> {
        let mut unmatched = Vec::new();
        for rule in rules.iter().filter(|rule| !rule.threads.is_empty()) {
            let Some(used) = self.of(rule) else { continue };
            let names = rule.threads.iter().map(|thread| thread.written_name());
            for name in names.filter(|name| !used.threads.contains(name)) {
                unmatched.push(UnmatchedThread { rule: rule.name.clone(), name });
            }
        }
        unmatched
    }
}
