//! The task set, written for a person to read and for `analyze`.

use crate::stalls::prefer_unstalled;
use crate::{Findings, Recording, SegmentDemand, Task, WATCHER_DELAY};
use gpuprio_analysis::MAX_LAUNCHES;
use gpuprio_protocol::Plain;
use gpuprio_protocol::follow::Span;
use gpuprio_protocol::status::Status;
use gpuprio_taskset::syntax::{quoted, quoted_duration};
use std::fmt::{self, Formatter};
use std::time::Duration;

/// Rounded up to whole microseconds.
fn time(nanos: u64) -> String {
    quoted_duration(Duration::from_micros(nanos.div_ceil(1000)))
}

fn write_segment(f: &mut Formatter<'_>, segment: &SegmentDemand) -> fmt::Result {
    let gpu = |rank: usize| segment.gpu[rank].max(1);
    let best = time(gpu(0));
    let median = gpu(segment.gpu.len() / 2).div_ceil(1000);
    let worst = time(gpu(segment.gpu.len() - 1));
    let misc = time(segment.misc);
    let launches = segment.launches.clamp(1, MAX_LAUNCHES.into());
    writeln!(
        f,
        "    {{ gpu = {worst}, best = {best}, misc = {misc}, launches = {launches} }}, # median {median} us"
    )
}

fn write_task(f: &mut Formatter<'_>, task: &Task) -> fmt::Result {
    let demand = &task.demand;
    writeln!(f, "\n[[task]]\nname = {}", quoted(&task.name))?;
    for warning in &task.warnings {
        writeln!(f, "# {warning}")?;
    }
    if demand.is_periodic {
        writeln!(f, "period = {} # from {} jobs", time(demand.period), demand.jobs)?;
    } else {
        writeln!(f, "# It is not periodic, or too fast or too slow for its period to be seen.")?;
        writeln!(f, "# Its segments are the most that it did in any window of this length.")?;
        writeln!(f, "period = {}", time(demand.period))?;
    }
    writeln!(f, "cpu = {}", task.core)?;
    writeln!(f, "priority = {}", task.priority)?;
    if let Some(level) = task.gpu_priority {
        writeln!(f, "gpu_priority = {level}")?;
    }
    if task.explicit {
        writeln!(f, "explicit = true")?;
    }
    if let Some(budget) = task.budget {
        writeln!(f, "budget = {}", time(budget.runtime_ns))?;
        writeln!(f, "budget_period = {}", time(budget.period_ns))?;
    }
    if let Some(table) = &task.matching {
        writeln!(f, "match = {table}")?;
    }
    writeln!(f, "segments = [\n    {{ cpu = {} }},", time(demand.cpu))?;
    for segment in &demand.segments {
        write_segment(f, segment)?;
    }
    writeln!(f, "]")
}

/// Where the figures come from, and how far they can be trusted.
fn write_preface(f: &mut Formatter<'_>, recording: &Recording) -> fmt::Result {
    let seconds = recording.timeline.covers.length() as f64 / 1e9;
    let gpu = if recording.is_emulated { "an emulated GPU" } else { "this machine" };
    let backend = Plain(&recording.status.backend);
    writeln!(
        f,
        "# Written by `gpuprio profile` after {seconds:.1} s on {gpu}, backend {backend}."
    )?;
    writeln!(f, "# `epsilon`, `cpu`, `gpu`, `misc` and `launches` are observed maxima, not worst")?;
    writeln!(f, "# cases: add a margin. A job's CPU time stands in one segment, at its start.")?;
    let lost = recording.timeline.lost;
    if lost > 0 {
        writeln!(f, "# {lost} events were lost, so some maxima may be too low.")?;
    }
    let stalls = recording.stalls.count();
    if stalls > 0 {
        writeln!(
            f,
            "# This virtual machine stalled {stalls} times. GPU times and updates that a stall"
        )?;
        writeln!(f, "# touched are left out where there are others. No bound covers a stall.")?;
    }
    Ok(())
}

fn write_epsilon(f: &mut Formatter<'_>, recording: &Recording) -> fmt::Result {
    let calls = recording.timeline.calls.clone();
    let calls = prefer_unstalled(calls, |call| recording.stalls.touch(call));
    let Some(longest) = calls.iter().map(Span::length).max() else {
        return writeln!(
            f,
            "\nepsilon = \"1ms\" # assumed: no update was seen. Run `gpuprio selftest`."
        );
    };
    let count = calls.len() as u64;
    let mean = calls.iter().map(Span::length).sum::<u64>() / count / 1000;
    let longest = time(longest);
    writeln!(f, "\nepsilon = {longest} # the longest of {count} updates; the mean is {mean} us")
}

fn write_settings(f: &mut Formatter<'_>, status: &Status) -> fmt::Result {
    let lingers = status.processes.iter().map(|process| process.linger_ns);
    let linger = lingers.fold(status.linger_ns, u64::max) + WATCHER_DELAY.as_nanos() as u64;
    writeln!(f, "linger = {} # with the watcher's delay", time(linger))?;
    writeln!(f, "min_linger = {}", time(status.linger_ns))?;
    writeln!(f, "poll_interval = {}", time(status.poll_interval_ns))?;
    writeln!(f, "rt_runtime = {}", time(status.rt_runtime_ns))?;
    writeln!(f, "rt_period = {}", time(status.rt_period_ns))?;
    writeln!(f, "daemon_cpu = {}", status.cpu)
}

struct TaskSetText<'a> {
    recording: &'a Recording,
    findings: &'a Findings,
}

impl fmt::Display for TaskSetText<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write_preface(f, self.recording)?;
        for why in &self.findings.left_out {
            writeln!(f, "# Left out: {}.", Plain(why))?;
        }
        write_epsilon(f, self.recording)?;
        write_settings(f, &self.recording.status)?;
        for task in &self.findings.tasks {
            write_task(f, task)?;
        }
        Ok(())
    }
}

/// The task-set file for what was found in `recording`.
pub fn task_set_text(recording: &Recording, findings: &Findings) -> String {
    TaskSetText { recording, findings }.to_string()
}
