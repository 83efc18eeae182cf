//! One `[[task]]` table.

use super::values::{core, interval, limited, nonzero_period, one_of, period, priority, time};
use gpuprio_analysis::{Budget, MAX_LAUNCHES, MAX_SEGMENTS, Queueing, Segment, Task, Wait};
use gpuprio_config::document::{Result, Table, Value};
use std::time::Duration;

pub const KEYS: [&str; 22] = [
    "name",
    "period",
    "deadline",
    "jitter",
    "after",
    "cpu",
    "device",
    "priority",
    "gpu_priority",
    "wait",
    "explicit",
    "polled",
    "exempt",
    "always_busy",
    "budget",
    "budget_period",
    "lead",
    "process",
    "thread",
    "match",
    "place",
    "segments",
];
const SEGMENT_KEYS: [&str; 7] = ["cpu", "gpu", "best", "misc", "launches", "gap", "queued"];
const GPU_KEYS: [&str; 4] = ["misc", "launches", "gap", "queued"];
/// What an always-busy task launches, if its table does not say.
const BUSY_KERNEL: Duration = Duration::from_millis(1);
/// An always-busy task has no releases, so its period only scales a simulation.
pub const BUSY_PERIOD: Duration = Duration::from_millis(100);

fn segment(value: Value<'_>) -> Result<(Segment, Queueing)> {
    let table = value.table(&SEGMENT_KEYS)?;
    let best = table.read("best", time)?;
    let segment = match (table.read("cpu", time)?, table.read("gpu", time)?) {
        (Some(time), None) => match GPU_KEYS.iter().find_map(|key| table.get(key)) {
            Some(stray) => return Err(stray.invalid("belongs to a `gpu` segment")),
            None => Segment::Cpu { time, best: best.unwrap_or(time) },
        },
        (None, Some(gpu)) => Segment::Gpu {
            time: gpu,
            best: best.unwrap_or(gpu),
            misc: table.read("misc", time)?.unwrap_or_default(),
            launches: table.read("launches", |value| value.integer(1..=MAX_LAUNCHES))?.unwrap_or(1),
        },
        _ => {
            return Err(value.problem(
                "a segment has either `cpu` or `gpu`; the CPU time of a GPU segment is its `misc`",
            ));
        }
    };
    let mut queueing = Queueing::default();
    queueing.gap = table.read("gap", time)?;
    queueing.queued = table.read("queued", interval)?;
    match (segment, queueing.gap, table.get("misc")) {
        // Without `misc`, each gap may be as long as stated.
        (Segment::Gpu { time, best, launches, .. }, Some(gap), None) => {
            let misc = gap.saturating_mul(launches - 1);
            Ok((Segment::Gpu { time, best, misc, launches }, queueing))
        }
        _ => Ok((segment, queueing)),
    }
}

fn add_segments(table: &Table<'_>, task: &mut Task) -> Result<()> {
    if task.always_busy && table.get("segments").is_none() {
        task.segments.push(Segment::gpu(BUSY_KERNEL, Duration::ZERO));
        return Ok(());
    }
    for value in limited(table.require("segments")?, MAX_SEGMENTS, "segments in a task")? {
        let (segment, queueing) = segment(value)?;
        if queueing != Queueing::default() {
            task.queueing.insert(task.segments.len(), queueing);
        }
        task.segments.push(segment);
    }
    Ok(())
}

fn budget(table: &Table<'_>, period: Option<Duration>) -> Result<Option<Budget>> {
    let Some(runtime) = table.read("budget", interval)? else {
        return match table.get("budget_period") {
            Some(stray) => Err(stray.invalid("needs a `budget`")),
            None => Ok(None),
        };
    };
    let period = match table.read("budget_period", nonzero_period)?.or(period) {
        Some(period) => period,
        None => return Err(table.require("budget")?.invalid("needs a `budget_period`")),
    };
    Ok(Some(Budget { runtime, period }))
}

/// The period that the table itself gives.
pub fn own_period(table: &Table<'_>) -> Result<Option<Duration>> {
    table.read("period", period)
}

/// `inherited` is the period of the task that it comes after. Its `after` is left to the caller.
pub fn read(table: &Table<'_>, inherited: Option<Duration>) -> Result<Task> {
    let flag = |key| table.read(key, Value::boolean).map(|flag| flag == Some(true));
    let text = |key| table.read(key, Value::string).map(|text| text.map(String::from));
    // Nothing limits an exempt process whose work is not stated.
    let always_busy = flag("always_busy")? || (flag("exempt")? && table.get("segments").is_none());
    let given_period = own_period(table)?.or(inherited);
    let mut task = Task::new(
        table.require("name")?.string()?,
        match given_period {
            Some(period) => period,
            None if always_busy => BUSY_PERIOD,
            None => period(table.require("period")?)?,
        },
        core(table.require("cpu")?)?,
        priority(table.require("priority")?)?,
        Vec::new(),
    );
    task.always_busy = always_busy;
    add_segments(table, &mut task)?;
    task.deadline = table.read("deadline", period)?.unwrap_or(task.period);
    task.jitter = table.read("jitter", time)?.unwrap_or_default();
    task.gpu_priority = table.read("gpu_priority", priority)?;
    task.wait = table.read("wait", |value| one_of(value, Wait::ALL, Wait::name))?;
    task.explicit = flag("explicit")?;
    task.polled = flag("polled")?;
    task.exempt = flag("exempt")?;
    task.budget = budget(table, given_period)?;
    task.lead = table.read("lead", time)?.unwrap_or_default();
    task.process = text("process")?;
    task.thread = text("thread")?;
    task.gpu = text("device")?;
    Ok(task)
}
