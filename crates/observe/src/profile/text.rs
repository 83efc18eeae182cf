//! The task set, written for a person to read and for `analyze`.

use super::{Findings, Recording, Remarks, settings};
use gpuprio_analysis::{Segment, Task};
use gpuprio_core::Plain;
use gpuprio_taskset::syntax::{comment, rules_text, text};
use gpuprio_taskset::write::{Annotation, annotated_file};
use toml_edit::{Array, ArrayOfTables, InlineTable, Table, value};

/// The priority that is suggested for a thread that has none.
const SOME_PRIORITY: u32 = 50;

fn of_rhythm(task: &Task, remarks: &Remarks) -> Vec<String> {
    let line = match remarks.jobs {
        Some(jobs) => format!("From {jobs} jobs."),
        None if remarks.is_unseen => "Its GPU work cannot be seen, so it counts as endless.".into(),
        None if task.always_busy => "It hardly rested. Its segments are one round.".into(),
        None => "It is not periodic, or too slow for its period to be seen. Its segments\nare the most that it did in any window of `period`."
            .into(),
    };
    let median = remarks.median_gpu.map(|median| median.div_ceil(1000));
    let median = median.map(|micros| format!("Its GPU segments have a median of {micros} us."));
    let mut lines = vec![line];
    if remarks.threads > 1 {
        lines.push(format!("{} threads take turns at them.", remarks.threads));
    }
    lines.extend(median);
    lines
}

/// Indented, for a comment.
fn mending_rule(task: &Task, matching: &InlineTable) -> String {
    let priority = if task.is_real_time() {
        task.priority.min(gpuprio_core::TOP_CPU_PRIORITY.into())
    } else {
        SOME_PRIORITY
    };
    let mut place = Table::new();
    if let Some(name) = &task.thread {
        place["name"] = text(name).into();
    }
    place["cpu_priority"] = value(i64::from(priority));
    place["cpus"] = value(Array::from_iter([task.cpu as i64]));
    let mut rule = Table::new();
    rule["match"] = value(matching.clone());
    if task.thread.is_some() {
        rule["thread"] = ArrayOfTables::from_iter([place]).into();
    } else {
        rule.extend(place);
    }
    let rule = rules_text([rule]);
    rule.lines().filter(|line| !line.is_empty()).map(|line| format!("  {line}\n")).collect()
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
    let rule = match &remarks.matching {
        Some(matching) if remarks.has_rule && !remarks.keeps_own_place => {
            Some(mending_rule(task, matching))
        }
        _ => None,
    };
    Some(match rule {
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

fn annotation(task: &Task, remarks: &Remarks) -> Annotation {
    Annotation {
        comment: comments(task, remarks).join("\n"),
        matcher: remarks.matching.clone(),
        keeps_own_place: remarks.keeps_own_place,
    }
}

/// Where the figures come from, and how far they can be trusted.
fn preface(recording: &Recording, findings: &Findings) -> String {
    let seconds = recording.timeline.covers.length() as f64 / 1e9;
    let gpu = if recording.is_emulated { "an emulated GPU" } else { "this machine" };
    let backend = recording.status.backend;
    let mut lines = vec![
        format!("Written by `gpuprio profile` after {seconds:.1} s on {gpu}, backend {backend}."),
        "The times are observed maxima, not worst cases: add a margin.".into(),
    ];
    let of_bursts = recording.timeline.tracks.values().map(|track| track.lost_bursts);
    let lost = of_bursts.fold(recording.timeline.lost, u64::saturating_add);
    if lost > 0 {
        lines.push(format!("{lost} events were lost, so some maxima may be too low."));
    }
    lines.extend(recording.gaps.iter().map(|gap| format!("Not seen: {gap}.")));
    let stalls = recording.stalls.count();
    if stalls > 0 {
        lines.push(format!(
            "This virtual machine stalled {stalls} times. GPU times and updates that a stall\n\
             touched are left out where there are others. No bound covers a stall."
        ));
    }
    lines.extend(findings.left_out.iter().map(|why| format!("Left out: {}.", Plain(why))));
    lines.join("\n")
}

fn about_epsilon(recording: &Recording) -> String {
    let source = match settings::updates(recording).len() {
        0 => "No update was seen, so `epsilon` is assumed.".into(),
        count => format!("`epsilon` is the longest of {count} updates, and a context switch."),
    };
    format!("{source}\n`gpuprio selftest` measures it with a kernel to preempt.")
}

/// The task-set file for what was found in `recording`.
pub fn task_set_text(recording: &Recording, findings: &Findings) -> String {
    let Findings { set, remarks, .. } = findings;
    let file = annotated_file(set, |task| annotation(&set.tasks[task], &remarks[task]));
    let preface = comment(&preface(recording, findings));
    format!("{preface}\n{}{file}", comment(&about_epsilon(recording)))
}
