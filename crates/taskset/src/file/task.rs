//! One `[[task]]` table.

use super::values::{core, interval, limited, nonzero_period, period, priority, time};
use gpuprio_analysis::{MAX_LAUNCHES, MAX_SEGMENTS, Segment, Task};
use gpuprio_config::document::{Result, Table, Value};
use gpuprio_core::Budget;
use std::time::Duration;

pub const KEYS: [&str; 23] = [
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
    "sporadic",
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

fn gpu_segment(table: &Table<'_>, gpu: Duration) -> Result<Segment> {
    let launches = table.read("launches", |value| value.integer(1..=MAX_LAUNCHES))?.unwrap_or(1);
    let gap = table.read("gap", time)?;
    // Without `misc`, each gap may be as long as stated.
    let all_gaps = gap.unwrap_or_default().saturating_mul(launches - 1);
    Ok(Segment::Gpu {
        time: gpu,
        best: table.read("best", time)?.unwrap_or(gpu),
        misc: table.read("misc", time)?.unwrap_or(all_gaps),
        launches,
        gap,
        queued: table.read("queued", interval)?,
    })
}

fn segment(value: Value<'_>) -> Result<Segment> {
    let table = value.table(&SEGMENT_KEYS)?;
    match (table.read("cpu", time)?, table.read("gpu", time)?) {
        (Some(cpu), None) => match GPU_KEYS.iter().find_map(|key| table.get(key)) {
            Some(stray) => Err(stray.invalid("belongs to a `gpu` segment")),
            None => Ok(Segment::Cpu { time: cpu, best: table.read("best", time)?.unwrap_or(cpu) }),
        },
        (None, Some(gpu)) => gpu_segment(&table, gpu),
        _ => Err(value.problem(
            "a segment has either `cpu` or `gpu`; the CPU time of a GPU segment is its `misc`",
        )),
    }
}

fn segments(table: &Table<'_>, always_busy: bool) -> Result<Vec<Segment>> {
    if always_busy && table.get("segments").is_none() {
        return Ok(vec![Segment::gpu(BUSY_KERNEL, Duration::ZERO)]);
    }
    let values = limited(table.require("segments")?, MAX_SEGMENTS, "segments in a task")?;
    values.into_iter().map(segment).collect()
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

/// `inherited` is the period of the task that it comes after. Its `after` and its `process` are
/// left to the caller.
pub fn read(table: &Table<'_>, inherited: Option<Duration>) -> Result<Task> {
    let flag = |key| table.read(key, Value::boolean).map(|flag| flag == Some(true));
    let text = |key| table.read(key, Value::string).map(|text| text.map(String::from));
    // Nothing limits an exempt process whose work is not stated.
    let always_busy = flag("always_busy")? || (flag("exempt")? && table.get("segments").is_none());
    let given_period = own_period(table)?.or(inherited);
    let task_period = match given_period {
        Some(period) => period,
        None if always_busy => BUSY_PERIOD,
        None => period(table.require("period")?)?,
    };
    Ok(Task {
        name: table.require("name")?.string()?.into(),
        period: task_period,
        cpu: core(table.require("cpu")?)?,
        priority: priority(table.require("priority")?)?,
        always_busy,
        segments: segments(table, always_busy)?,
        deadline: table.read("deadline", period)?.unwrap_or(task_period),
        jitter: table.read("jitter", time)?.unwrap_or_default(),
        gpu_priority: table.read("gpu_priority", priority)?,
        wait: table.read("wait", Value::variant)?,
        sporadic: flag("sporadic")?,
        explicit: flag("explicit")?,
        polled: flag("polled")?,
        exempt: flag("exempt")?,
        budget: budget(table, given_period)?,
        lead: table.read("lead", time)?.unwrap_or_default(),
        thread: text("thread")?,
        device: text("device")?,
        after: None,
    })
}
