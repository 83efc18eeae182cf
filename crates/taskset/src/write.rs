//! A task set, written as its file. Keys that have their default are left out.

use crate::syntax::{quoted, quoted_duration};
use gpuprio_analysis::{Chain, Platform, Segment, Task, TaskSet, Wait};
use std::time::Duration;

#[derive(Default)]
struct Lines(String);

impl Lines {
    fn value(&mut self, key: &str, value: impl std::fmt::Display) {
        self.0 += &format!("{key} = {value}\n");
    }

    fn text(&mut self, key: &str, text: Option<&str>) {
        if let Some(text) = text {
            self.value(key, quoted(text));
        }
    }

    fn time(&mut self, key: &str, time: Duration) {
        self.value(key, quoted_duration(time));
    }

    fn time_unless(&mut self, key: &str, time: Duration, default: Duration) {
        if time != default {
            self.time(key, time);
        }
    }

    fn flag(&mut self, key: &str, is_set: bool) {
        if is_set {
            self.value(key, true);
        }
    }
}

/// The keys at the top.
pub fn settings(set: &TaskSet) -> String {
    let platform = set.platform;
    let usual = Platform::USUAL;
    let mut lines = Lines::default();
    lines.text("backend", Some(platform.backend.name()));
    lines.text("preemption", Some(platform.preemption.name()));
    lines.time("epsilon", set.epsilon);
    lines.time("linger", set.linger);
    lines.time("min_linger", set.least_linger());
    lines.time("poll_interval", set.poll_interval);
    lines.time("rt_runtime", set.rt_limit.runtime);
    lines.time("rt_period", set.rt_limit.period);
    lines.value("daemon_cpu", set.daemon_cpu);
    lines.time_unless("slice", platform.slice, usual.slice);
    lines.time_unless("switch", platform.switch, usual.switch);
    lines.time_unless("watcher_time", platform.watcher_time, usual.watcher_time);
    lines.time_unless("daemon_time", platform.daemon_time, usual.daemon_time);
    if !platform.has_spare_core {
        lines.value("spare_core", false);
    }
    if platform.linux_limit != usual.linux_limit {
        let whole = Duration::from_secs(1);
        lines.time("linux_rt_runtime", platform.linux_limit.map_or(whole, |limit| limit.runtime));
        lines.time("linux_rt_period", platform.linux_limit.map_or(whole, |limit| limit.period));
    }
    lines.0
}

fn segment(task: &Task, place: usize) -> String {
    let mut lines = Lines::default();
    match task.segments[place] {
        Segment::Cpu { time, best } => {
            lines.time("cpu", time);
            lines.time_unless("best", best, time);
        }
        Segment::Gpu { time, best, misc, launches, gap, queued } => {
            lines.time("gpu", time);
            lines.time_unless("best", best, time);
            lines.time("misc", misc);
            lines.value("launches", launches);
            for (key, time) in [("gap", gap), ("queued", queued)] {
                if let Some(time) = time {
                    lines.time(key, time);
                }
            }
        }
    }
    format!("    {{ {} }},\n", lines.0.trim_end().replace('\n', ", "))
}

fn add_arrivals(lines: &mut Lines, set: &TaskSet, task: &Task) {
    lines.flag("always_busy", task.always_busy);
    lines.text("after", task.after.map(|before| set.tasks[before].name.as_str()));
    if !task.always_busy && task.after.is_none() {
        lines.time("period", task.period);
    }
    lines.time_unless("jitter", task.jitter, Duration::ZERO);
    lines.time_unless("deadline", task.deadline, task.period);
}

/// The table of the task with this index. The lines of `more` follow its name.
pub fn task(set: &TaskSet, index: usize, more: &str) -> String {
    let task = &set.tasks[index];
    let mut lines = Lines("\n[[task]]\n".into());
    lines.text("name", Some(&task.name));
    lines.0 += more;
    lines.text("process", set.process_of(index).map(|process| process.name.as_str()));
    lines.text("thread", task.thread.as_deref());
    add_arrivals(&mut lines, set, task);
    lines.value("cpu", task.cpu);
    lines.text("device", task.device.as_deref());
    lines.value("priority", task.priority);
    if task.gpu_level() != task.priority {
        lines.value("gpu_priority", task.gpu_level());
    }
    lines.text("wait", task.wait.map(Wait::into));
    lines.flag("explicit", task.explicit);
    lines.flag("polled", task.polled);
    lines.flag("exempt", task.exempt);
    lines.time_unless("lead", task.lead, Duration::ZERO);
    if let Some(budget) = task.budget {
        lines.time("budget", budget.runtime);
        lines.time("budget_period", budget.period);
    }
    let segments: String = (0..task.segments.len()).map(|place| segment(task, place)).collect();
    lines.value("segments", format!("[\n{segments}]"));
    lines.0
}

/// The table of one chain.
pub fn chain(set: &TaskSet, chain: &Chain) -> String {
    let names: Vec<_> = chain.tasks.iter().map(|task| quoted(&set.tasks[*task].name)).collect();
    let mut lines = Lines("\n[[chain]]\n".into());
    lines.text("name", Some(&chain.name));
    lines.value("tasks", format!("[{}]", names.join(", ")));
    if let Some(deadline) = chain.deadline {
        lines.time("deadline", deadline);
    }
    lines.0
}

/// The whole file.
pub fn file(set: &TaskSet) -> String {
    let tasks = (0..set.tasks.len()).map(|index| task(set, index, ""));
    let chains = set.chains.iter().map(|one| chain(set, one));
    [settings(set)].into_iter().chain(tasks).chain(chains).collect()
}
