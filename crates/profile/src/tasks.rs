//! Which threads are tasks, and which of them own the GPU's segments.

use crate::demand::{Demand, demand};
use crate::matching::{self, Matching};
use crate::segments::{self, Segment};
use crate::{Recording, SampledThread};
use gpuprio_protocol::Plain;
use gpuprio_protocol::status::{Budget, Process};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

/// A thread that used less than this fraction of a core is only named.
const NEGLIGIBLE: u64 = 2000;

/// A thread that the analysis must know of.
#[derive(Debug)]
pub struct Task {
    /// No other task has it.
    pub name: String,
    /// Where it last ran.
    pub core: usize,
    /// Its priority on the CPU, or on the GPU if it has only that.
    pub priority: u32,
    /// Its priority on the GPU if that differs, and both are real-time.
    pub gpu_priority: Option<u32>,
    /// It marks its segments with `gpuprio.h`.
    pub explicit: bool,
    /// Its rule's budget.
    pub budget: Option<Budget>,
    /// A `match` table for its process, as TOML.
    pub matching: Option<String>,
    /// What it needs in each period.
    pub demand: Demand,
    /// What the reader should know before they trust it.
    pub warnings: Vec<&'static str>,
}

/// The tasks of a recording.
#[derive(Debug, Default)]
pub struct Findings {
    /// Highest priority first.
    pub tasks: Vec<Task>,
    /// Each thread or process that might have been a task, with why it is none.
    pub left_out: Vec<String>,
}

fn was_active(thread: &SampledThread, time: u64) -> bool {
    let next = thread.samples.partition_point(|sample| sample.span.end < time);
    thread.samples.get(next).is_some_and(|sample| sample.span.start <= time)
}

/// The thread that was most often at work when a segment began.
fn launcher<'a>(
    threads: &'a [SampledThread],
    pid: i32,
    segments: &[Segment],
) -> Option<&'a SampledThread> {
    threads.iter().filter(|thread| thread.pid == pid).max_by_key(|thread| {
        let hits = segments.iter().filter(|segment| was_active(thread, segment.span.start));
        (hits.count(), thread.priority, Reverse(thread.tid))
    })
}

/// Segments from before the thread was found would look like jobs without CPU time.
/// The last one always stays.
fn since_found<'a>(thread: &SampledThread, segments: &'a [Segment]) -> &'a [Segment] {
    let found = thread.samples.first().map_or(0, |sample| sample.span.start);
    let earlier = segments.partition_point(|segment| segment.span.end < found);
    &segments[earlier.min(segments.len().saturating_sub(1))..]
}

fn matching(thread: &SampledThread, threads: &[SampledThread]) -> Matching {
    let others = threads.iter().filter(|other| other.pid != thread.pid);
    let others: Vec<_> = others.map(|other| &other.identity).collect();
    matching::tell_apart(&thread.identity, &others)
}

/// The warnings about a thread that launches the GPU work of `process`.
fn gpu_warnings(
    thread: &SampledThread,
    process: &Process,
    demand: &Demand,
    matching: Option<&Matching>,
) -> Vec<&'static str> {
    let mut warnings = Vec::new();
    if process.polled {
        warnings.push(
            "It is polled, so all of its work counts as GPU time: analyse with --policy kthread-busy.",
        );
    } else if demand.spins {
        warnings.push("It spins while it waits: analyse with --policy ioctl-busy.");
    }
    if process.exempt {
        warnings.push("It is exempt, which is outside the model.");
    }
    if thread.priority == 0 && process.priority > 0 {
        warnings.push(
            "This is its GPU priority. The bound holds once it has that on the CPU too: see `cpu_priority` in a rule.",
        );
    }
    if thread.priority > 0 && process.priority == 0 {
        warnings.push(
            "It is best effort on the GPU now. The bound holds once it has this priority there too.",
        );
    }
    if matching.is_some_and(|matching| !matching.is_unique) {
        warnings.push("Its `match` also fits another process.");
    }
    warnings
}

/// `segments` are those that the thread has launched, if any.
fn task(recording: &Recording, thread: &SampledThread, segments: &[Segment]) -> Task {
    let process = if segments.is_empty() { None } else { recording.processes.get(&thread.pid) };
    let segments = since_found(thread, segments);
    let demand = demand(&thread.samples, segments);
    let has_program = thread.identity.exe.is_some();
    let matching = if has_program { Some(matching(thread, &recording.threads)) } else { None };
    let on_gpu = process.map_or(thread.priority, |process| process.priority.into());
    // Rules that are made from the profile must not take a GPU priority away.
    let priority = if thread.priority == 0 { on_gpu } else { thread.priority };
    let name = match process {
        // A thread that has no name of its own shows its program's.
        Some(process) if thread.tid == thread.pid || process.name.starts_with(&thread.name) => {
            &process.title
        }
        _ => &thread.name,
    };
    let mut warnings = Vec::new();
    if !thread.is_pinned && priority > 0 {
        warnings.push("It is not pinned. The bound holds once it is: see `cpus` in a rule.");
    }
    if let Some(process) = process {
        warnings.extend(gpu_warnings(thread, process, &demand, matching.as_ref()));
    }
    Task {
        name: Plain(name).to_string(),
        core: thread.core,
        priority,
        gpu_priority: if on_gpu != priority && on_gpu > 0 { Some(on_gpu) } else { None },
        explicit: segments.iter().any(|segment| segment.span.explicit),
        budget: process.and_then(|process| process.budget),
        matching: matching.map(|matching| matching.table),
        warnings,
        demand,
    }
}

fn why_unseen(process: &Process) -> String {
    let why = match process.busy_ns {
        None if process.interposed || process.polled => "is another user's",
        None => "has no interposer",
        Some(_) => "had no whole segment",
    };
    format!("GPU user {:?} ({}, priority {}) {why}", process.title, process.pid, process.priority)
}

/// The threads that launch GPU work, and the real-time threads that use the CPU.
pub fn find_tasks(recording: &Recording) -> Findings {
    let by_process = segments::by_process(&recording.timeline, &recording.stalls);
    let mut by_thread = BTreeMap::new();
    for (pid, segments) in &by_process {
        if let Some(thread) = launcher(&recording.threads, *pid, segments) {
            by_thread.insert(thread.tid, segments.as_slice());
        }
    }

    let mut findings = Findings::default();
    let mut names = BTreeSet::new();
    for thread in &recording.threads {
        let segments = by_thread.get(&thread.tid).copied().unwrap_or_default();
        if segments.is_empty() {
            let cpu: u64 = thread.samples.iter().map(|sample| sample.cpu).sum();
            if thread.priority == 0 || cpu == 0 {
                continue;
            }
            if cpu < recording.timeline.covers.length() / NEGLIGIBLE {
                findings.left_out.push(format!(
                    "real-time thread {:?} ({}) ran for only {} us",
                    thread.name,
                    thread.tid,
                    cpu.div_ceil(1000)
                ));
                continue;
            }
        }
        let mut task = task(recording, thread, segments);
        if task.name.is_empty() || !names.insert(task.name.clone()) {
            task.name = format!("{}-{}", task.name, thread.tid);
        }
        findings.tasks.push(task);
    }
    for process in recording.processes.values() {
        if !by_process.contains_key(&process.pid) {
            findings.left_out.push(why_unseen(process));
        }
    }
    findings.tasks.sort_by_key(|task| Reverse(task.priority));
    findings
}
