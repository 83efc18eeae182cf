//! The task-set file.

use crate::Match;
use gpuprio_analysis::{
    Budget, Invalid, MAX_LAUNCHES, MAX_SEGMENTS, MAX_TASKS, MAX_TIME, Segment, Task, TaskSet,
};
use gpuprio_config::document::{Document, Problem, Result, Table, Value};
use std::path::{Path, PathBuf};
use std::time::Duration;

const KEYS: [&str; 8] = [
    "epsilon",
    "linger",
    "min_linger",
    "poll_interval",
    "daemon_cpu",
    "rt_runtime",
    "rt_period",
    "task",
];
const TASK_KEYS: [&str; 11] = [
    "name",
    "period",
    "deadline",
    "cpu",
    "priority",
    "gpu_priority",
    "explicit",
    "budget",
    "budget_period",
    "match",
    "segments",
];
const SEGMENT_KEYS: [&str; 5] = ["cpu", "gpu", "misc", "best", "launches"];
const LAST_CORE: usize = 1023;

/// A task set, with what else its file says.
#[derive(Debug)]
pub struct TaskFile {
    path: PathBuf,
    /// The tasks and the daemon's settings.
    pub set: TaskSet,
    /// Each task's `match`.
    pub matches: Vec<Option<Match>>,
    /// Where each task stands.
    places: Vec<Problem>,
    warnings: Vec<Problem>,
}

fn time(value: Value<'_>) -> Result<Duration> {
    value.duration(Duration::ZERO..=MAX_TIME)
}

fn interval(value: Value<'_>) -> Result<Duration> {
    value.duration(Duration::from_nanos(1)..=MAX_TIME)
}

fn period(value: Value<'_>) -> Result<Duration> {
    value.period(Duration::ZERO..=MAX_TIME)
}

fn nonzero_period(value: Value<'_>) -> Result<Duration> {
    value.period(Duration::from_nanos(1)..=MAX_TIME)
}

fn priority(value: Value<'_>) -> Result<u32> {
    value.integer(0..=u32::MAX)
}

/// The items of a list that may have `limit`.
fn limited<'a>(value: Value<'a>, limit: usize, noun: &str) -> Result<Vec<Value<'a>>> {
    let items = value.list();
    match items.get(limit) {
        Some(excess) => Err(excess.problem(format!("over the limit of {limit} {noun}"))),
        None if items.is_empty() => Err(value.invalid("is empty")),
        None => Ok(items),
    }
}

fn segment(value: Value<'_>) -> Result<Segment> {
    let table = value.table(&SEGMENT_KEYS)?;
    let best = table.read("best", time)?;
    match (table.read("cpu", time)?, table.read("gpu", time)?) {
        (Some(time), None) => match table.get("misc").or(table.get("launches")) {
            Some(stray) => Err(stray.invalid("belongs to a `gpu` segment")),
            None => Ok(Segment::Cpu { time, best: best.unwrap_or(time) }),
        },
        (None, Some(gpu)) => Ok(Segment::Gpu {
            time: gpu,
            best: best.unwrap_or(gpu),
            misc: table.read("misc", time)?.unwrap_or_default(),
            launches: table.read("launches", |value| value.integer(1..=MAX_LAUNCHES))?.unwrap_or(1),
        }),
        _ => Err(value.problem(
            "a segment has either `cpu` or `gpu`; the CPU time of a GPU segment is its `misc`",
        )),
    }
}

fn budget(table: &Table<'_>, period: Duration) -> Result<Option<Budget>> {
    let Some(runtime) = table.read("budget", interval)? else {
        return match table.get("budget_period") {
            Some(stray) => Err(stray.invalid("needs a `budget`")),
            None => Ok(None),
        };
    };
    let period = table.read("budget_period", nonzero_period)?.unwrap_or(period);
    Ok(Some(Budget { runtime, period }))
}

fn task(table: &Table<'_>) -> Result<Task> {
    let segments = limited(table.require("segments")?, MAX_SEGMENTS, "segments in a task")?;
    let mut task = Task::new(
        table.require("name")?.string()?,
        period(table.require("period")?)?,
        table.require("cpu")?.integer(0..=LAST_CORE)?,
        priority(table.require("priority")?)?,
        segments.into_iter().map(segment).collect::<Result<_>>()?,
    );
    task.deadline = table.read("deadline", period)?.unwrap_or(task.period);
    task.gpu_priority = table.read("gpu_priority", priority)?;
    task.explicit = table.read("explicit", Value::boolean)?.unwrap_or(false);
    task.budget = budget(table, task.period)?;
    Ok(task)
}

fn settings(table: &Table<'_>) -> Result<TaskSet> {
    let mut set = TaskSet::new(Vec::new());
    set.epsilon = table.read("epsilon", time)?.unwrap_or(set.epsilon);
    set.linger = table.read("linger", time)?.unwrap_or(set.linger);
    set.min_linger = table.read("min_linger", time)?;
    set.poll_interval = table.read("poll_interval", nonzero_period)?.unwrap_or(set.poll_interval);
    set.daemon_cpu =
        table.read("daemon_cpu", |v| v.integer(0..=LAST_CORE))?.unwrap_or(set.daemon_cpu);
    let limit = &mut set.parking_limit;
    limit.runtime = table.read("rt_runtime", interval)?.unwrap_or(limit.runtime);
    limit.period = table.read("rt_period", nonzero_period)?.unwrap_or(limit.period);
    Ok(set)
}

impl TaskFile {
    /// Reads the form of the file. Its meaning is checked by whatever takes the set.
    pub fn read(path: &Path) -> Result<Self> {
        let document = Document::read(path)?;
        document.parse(|root| {
            let root = root.table(&KEYS)?;
            let set = settings(&root)?;
            let mut file = Self {
                path: path.into(),
                set,
                matches: Vec::new(),
                places: Vec::new(),
                warnings: Vec::new(),
            };
            let tasks = root.get("task");
            let tasks = tasks.ok_or_else(|| Problem::of_file(path, "there is no [[task]]"))?;
            for value in limited(tasks, MAX_TASKS, "tasks")? {
                let table = value.table(&TASK_KEYS)?;
                file.set.tasks.push(task(&table)?);
                file.matches.push(table.read("match", Match::read)?);
                file.places.push(value.problem(""));
            }
            file.warnings = document.take_warnings();
            Ok(file)
        })
    }

    /// What is valid but probably not meant.
    pub fn warnings(&self) -> &[Problem] {
        &self.warnings
    }

    /// A problem on the line of the task with this index.
    pub fn problem(&self, task: usize, message: impl std::fmt::Display) -> Problem {
        self.places[task].saying(message)
    }

    /// Points to the place of what is wrong.
    pub fn locate(&self, invalid: Invalid) -> Problem {
        match invalid.task {
            Some((index, _)) => self.problem(index, invalid),
            None => Problem::of_file(&self.path, invalid),
        }
    }
}
