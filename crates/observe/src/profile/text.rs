//! The task set, written for a person to read and for `analyze`.

use super::{Findings, Recording, Remarks, settings};
use gpuprio_analysis::{Segment, Task};
use gpuprio_protocol::Plain;
use gpuprio_taskset::syntax::quoted;
use gpuprio_taskset::write;
use std::fmt::{self, Formatter};

/// The priority that is suggested for a thread that has none.
const SOME_PRIORITY: u32 = 50;

fn of_rhythm(task: &Task, remarks: &Remarks) -> Vec<String> {
    let line = match remarks.jobs {
        Some(jobs) => format!("From {jobs} jobs."),
        None if remarks.is_unseen => "Its GPU work cannot be seen, so it counts as endless.".into(),
        None if task.always_busy => "It hardly rested. Its segments are one round.".into(),
        None => "It is not periodic, or too fast or too slow for its period to be seen. Its \
                 segments\nare the most that it did in any window of `period`."
            .into(),
    };
    let median = remarks.median_gpu.map(|median| median.div_ceil(1000));
    let median = median.map(|micros| format!("Its GPU segments have a median of {micros} us."));
    [line].into_iter().chain(median).collect()
}

fn mending_rule(task: &Task, matching: &str) -> String {
    let priority = if task.is_real_time() { task.priority.min(97) } else { SOME_PRIORITY };
    let thread = task.thread.as_deref().map(quoted);
    let thread =
        thread.map_or(String::new(), |name| format!("  [[rule.thread]]\n  name = {name}\n"));
    format!(
        "  [[rule]]\n  match = {matching}\n{thread}  cpu_priority = {priority}\n  cpus = [{}]",
        task.cpu
    )
}

/// What keeps it from running as the task set says, and what mends that.
fn of_place(task: &Task, remarks: &Remarks) -> Option<String> {
    let lack = match (remarks.is_real_time, remarks.is_pinned) {
        _ if !task.is_real_time() && (task.always_busy || task.exempt) => return None,
        (true, true) => return None,
        (true, false) => "It is not pinned",
        (false, true) => "It is not real-time",
        (false, false) => "It is not pinned, and it is not real-time",
    };
    let Task { priority, cpu, .. } = *task;
    let rule = remarks.matching.as_deref().filter(|_| remarks.has_rule && !remarks.keeps_own_place);
    Some(match rule.map(|matching| mending_rule(task, matching)) {
        Some(rule) if priority == 0 => {
            format!(
                "{lack}, so it gets no bound. If it needs one, add this and profile again:\n{rule}"
            )
        }
        Some(rule) => format!(
            "{lack}. Its bound holds once it runs as stated here, which\n`analyze --emit-rules` \
             sees to with a rule like this:\n{rule}"
        ),
        None => format!(
            "{lack}, and no rule can reach it alone. The bounds hold once it runs\nas under \
             `chrt --fifo {priority} taskset --cpu-list {cpu}`."
        ),
    })
}

fn comments(task: &Task, remarks: &Remarks) -> Vec<String> {
    let has_queue =
        task.segments.iter().any(|it| matches!(it, Segment::Gpu { queued: Some(_), .. }));
    let doubts = [
        (task.polled, "It is polled, so all of its work counts as GPU time."),
        (
            !remarks.is_real_time && task.has_deadline() && task.uses_gpu(),
            "This is its GPU priority, which stands in for one on the CPU.",
        ),
        (
            remarks.lacks_gpu_priority,
            "It is best effort on the GPU now. The bound holds once it has this priority there too.",
        ),
        (has_queue, "`queued` assumes that no kernel takes over twice the mean of its segment."),
        (remarks.is_ambiguous, "Its `match` also fits another process."),
    ];
    let mut comments = of_rhythm(task, remarks);
    comments.extend(doubts.into_iter().filter(|(holds, _)| *holds).map(|(_, text)| text.into()));
    comments.extend(of_place(task, remarks));
    comments
}

/// The lines that follow a task's name.
fn annotation(task: &Task, remarks: &Remarks) -> String {
    let comments = comments(task, remarks).join("\n");
    let mut text: String = comments.lines().map(|line| format!("# {line}\n")).collect();
    text.extend(remarks.matching.iter().map(|table| format!("match = {table}\n")));
    if remarks.keeps_own_place {
        text += "place = false\n";
    }
    text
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
    writeln!(f, "# The times are observed maxima, not worst cases: add a margin.")?;
    let of_runs = recording.timeline.tracks.values().map(|track| track.lost_runs);
    let lost = of_runs.fold(recording.timeline.lost, u64::saturating_add);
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
    match settings::updates(recording).len() {
        0 => writeln!(f, "\n# No update was seen, so `epsilon` is assumed.")?,
        count => {
            writeln!(f, "\n# `epsilon` is the longest of {count} updates, and a context switch.")?
        }
    }
    writeln!(f, "# `gpuprio selftest` measures it with a kernel to preempt.")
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
        let set = &self.findings.set;
        f.write_str(&write::settings(set))?;
        for (index, (task, remarks)) in set.tasks.iter().zip(&self.findings.remarks).enumerate() {
            f.write_str(&write::task(set, index, &annotation(task, remarks)))?;
        }
        for chain in &set.chains {
            f.write_str(&write::chain(set, chain))?;
        }
        Ok(())
    }
}

/// The task-set file for what was found in `recording`.
pub fn task_set_text(recording: &Recording, findings: &Findings) -> String {
    TaskSetText { recording, findings }.to_string()
}
