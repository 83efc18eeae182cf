//! The rule for the tasks of one process.

use super::GpuNumbers;
use crate::syntax::{duration, text};
use crate::{Match, TaskFile, as_linux_keeps_it};
use gpuprio_analysis::{Task, TaskSet};
use gpuprio_core::TOP_CPU_PRIORITY;
use toml_edit::{Array, ArrayOfTables, Table, value};

pub struct ProcessRule<'a> {
    file: &'a TaskFile,
    set: &'a TaskSet,
    numbers: &'a GpuNumbers,
    tasks: Vec<usize>,
    pub matcher: Match,
}

/// The name that Linux is expected to have for the task's thread.
fn thread_name(task: &Task) -> &str {
    as_linux_keeps_it(task.thread.as_deref().unwrap_or(&task.name))
}

/// A pattern for that name. It fits more only where the name has a wildcard in it.
fn pattern(name: &str) -> String {
    name.replace(['*', '[', '\0'], "?")
}

/// The value that all have.
fn common<T: PartialEq>(mut values: impl Iterator<Item = T>) -> Option<T> {
    let first = values.next()?;
    values.all(|value| value == first).then_some(first)
}

impl<'a> ProcessRule<'a> {
    pub fn new(
        file: &'a TaskFile,
        set: &'a TaskSet,
        numbers: &'a GpuNumbers,
        tasks: Vec<usize>,
    ) -> Self {
        Self { file, set, numbers, matcher: file.matcher(tasks[0]), tasks }
    }

    pub fn first(&self) -> usize {
        self.tasks[0]
    }

    pub fn name(&self) -> &'a str {
        self.set.process_name(self.first())
    }

    fn task(&self, index: usize) -> &'a Task {
        &self.set.tasks[index]
    }

    fn all(&self) -> impl Iterator<Item = &'a Task> {
        self.tasks.iter().map(|index| self.task(*index))
    }

    fn gpu_users(&self) -> impl Iterator<Item = &'a Task> {
        self.all().filter(|task| task.uses_gpu())
    }

    fn levels(&self) -> impl Iterator<Item = u8> {
        self.gpu_users().map(|task| self.numbers.of(task))
    }

    pub fn highest(&self) -> u8 {
        self.levels().max().unwrap_or(0)
    }

    fn is_exempt(&self) -> bool {
        self.all().any(Task::is_exempt)
    }

    pub fn is_best_effort(&self) -> bool {
        self.highest() == 0 && !self.is_exempt() && !self.all().any(Task::is_real_time)
    }

    fn has_match(&self) -> bool {
        self.file.programs[self.first()].matcher.is_some()
    }

    /// The daemon applies rules only to the GPU's users.
    pub fn is_needed(&self) -> bool {
        self.gpu_users().next().is_some() && (self.has_match() || !self.is_best_effort())
    }

    /// Whether the rule's own keys stand for its one task.
    fn is_whole(&self) -> bool {
        self.tasks.len() == 1 && self.task(self.first()).thread.is_none()
    }

    /// The tasks whose threads have the same name as this one's.
    fn namesakes(&self, index: usize) -> impl Iterator<Item = usize> {
        let name = thread_name(self.task(index));
        self.tasks.iter().copied().filter(move |other| thread_name(self.task(*other)) == name)
    }

    fn wants_place(&self, index: usize) -> bool {
        self.task(index).is_real_time() && self.file.programs[index].is_placed_by_rule
    }

    /// The CPU priority and the core that all of its namesakes are to have, if they agree.
    fn place(&self, index: usize) -> Option<(u32, usize)> {
        let place = |it| self.wants_place(it).then(|| (self.task(it).priority, self.task(it).cpu));
        common(self.namesakes(index).map(place)).flatten()
    }

    fn put_place(&self, table: &mut Table, index: usize) {
        let Some((priority, core)) = self.place(index) else { return };
        if priority <= u32::from(TOP_CPU_PRIORITY) && !self.matcher.can_be_claimed() {
            table["cpu_priority"] = value(i64::from(priority));
        }
        table["cpus"] = value(Array::from_iter([core as i64]));
    }

    /// The GPU priority that all of its namesakes with GPU work have, if they agree.
    fn level(&self, index: usize) -> Option<u8> {
        let users = self.namesakes(index).map(|it| self.task(it)).filter(|task| task.uses_gpu());
        common(users.map(|task| self.numbers.of(task)))
    }

    /// Whether some thread needs another GPU priority, and cannot surely be found by its name.
    fn has_unnamed_threads(&self) -> bool {
        let is_unnamed = |index: &usize| {
            let task = self.task(*index);
            task.uses_gpu() && (task.thread.is_none() || self.level(*index).is_none())
        };
        common(self.levels()).is_none() && self.tasks.iter().any(is_unnamed)
    }

    fn is_per_thread(&self) -> bool {
        let follows_cpu = |task: &Task| u32::from(self.numbers.of(task)) == task.priority;
        self.has_unnamed_threads() && self.gpu_users().all(follows_cpu)
    }

    /// `None` if an earlier thread has its name, or if there is nothing to say of it.
    fn thread_table(&self, index: usize) -> Option<Table> {
        if self.namesakes(index).next() != Some(index) {
            return None;
        }
        let mut table = Table::new();
        table["name"] = text(&pattern(thread_name(self.task(index)))).into();
        if common(self.levels()).is_none()
            && let Some(level) = self.level(index)
        {
            table["priority"] = value(i64::from(level));
        }
        self.put_place(&mut table, index);
        if table.len() > 1 { Some(table) } else { None }
    }

    fn put_gpu_keys(&self, table: &mut Table) {
        if self.is_exempt() {
            table["exempt"] = value(true);
            return;
        }
        table["priority"] = value(i64::from(self.levels().min().unwrap_or(0)));
        table["fixed"] = value(true);
        if self.is_per_thread() {
            table["per_thread"] = value(true);
        }
        if let Some(budget) = self.gpu_users().find_map(|task| task.budget) {
            table["budget"] = duration(budget.runtime).into();
            table["period"] = duration(budget.period).into();
        }
    }

    /// `may_inherit_lead` says that a rule behind it has a `lead`, which the bounds may not pay for.
    pub fn table(&self, may_inherit_lead: bool) -> Table {
        let mut table = Table::new();
        table["name"] = text(self.name()).into();
        table["match"] = value(self.matcher.table.clone());
        table["inherit"] = value(true);
        self.put_gpu_keys(&mut table);
        let lead = self.gpu_users().map(|task| task.lead).max().unwrap_or_default();
        if self.highest() > 0 && !self.is_exempt() && (may_inherit_lead || !lead.is_zero()) {
            table["lead"] = duration(lead).into();
        }
        if self.is_whole() {
            self.put_place(&mut table, self.first());
        } else {
            let threads = self.tasks.iter().filter_map(|index| self.thread_table(*index));
            table["thread"] = ArrayOfTables::from_iter(threads).into();
        }
        table
    }

    /// Why the rule cannot give this task its CPU priority or its core.
    fn obstacle_to_place(&self, index: usize) -> Option<&'static str> {
        if !self.wants_place(index) {
            None
        } else if self.gpu_users().next().is_none() {
            Some("its process has no GPU work")
        } else if self.place(index).is_none() {
            Some("a thread of the same name is to run otherwise")
        } else if self.task(index).priority > u32::from(TOP_CPU_PRIORITY) {
            Some("`cpu_priority` ends at 97")
        } else if self.matcher.can_be_claimed() {
            Some("`cpu_priority` needs `user`, `group`, `unit` or `cgroup` in its `match`")
        } else {
            None
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let name = self.name();
        let mut warnings = Vec::new();
        if self.is_needed() && !self.has_match() {
            warnings.push(format!(
                "task {name:?} has no `match`, so its rule is for programs of that name"
            ));
        }
        if self.has_unnamed_threads() && !self.is_per_thread() {
            warnings.push(format!(
                "the threads of process {name:?} get their GPU priorities only if each has a name \
                 of its own: give that as `thread`, or make each `gpu_priority` the `priority`"
            ));
        }
        for &index in &self.tasks {
            let Some(why) = self.obstacle_to_place(index) else { continue };
            let Task { name, priority, cpu, .. } = self.task(index);
            warnings.push(format!(
                "the policy cannot make task {name:?} run at priority {priority} on core {cpu}, \
                 since {why}: see to that yourself, with `chrt` and `taskset` for example"
            ));
        }
        warnings
    }
}
