//! The profile of recorded events.
//!
//! `data/demo.json` is what `gpuprio profile --seconds 1.5` observed of
//! `gpuprio demo --load` under `gpuprio emulate`, with its times moved toward zero.
//! `data/demo.toml` is what it wrote.

use gpuprio_policy::Identity;
use gpuprio_profile::{Recording, Sample, SampledThread, Stalls, find_tasks, task_set_text};
use gpuprio_protocol::follow::{Batch, Span};
use gpuprio_protocol::status::{Process, Status};
use serde::Deserialize;
use std::path::PathBuf;

const MILLISECOND: f64 = 1e6;

#[derive(Deserialize)]
struct StoredRecording {
    status: Status,
    batches: Vec<Batch>,
    processes: Vec<Process>,
    threads: Vec<StoredThread>,
    stalls: Vec<Vec<Span>>,
}

#[derive(Deserialize)]
struct StoredThread {
    pid: i32,
    tid: i32,
    name: String,
    exe: Option<PathBuf>,
    args: Vec<String>,
    uid: u32,
    priority: u32,
    core: usize,
    is_pinned: bool,
    /// Each one's start, end and CPU time, and whether the thread was runnable.
    samples: Vec<(u64, u64, u64, bool)>,
}

fn thread(stored: StoredThread) -> SampledThread {
    let mut identity = Identity::default();
    identity.exe = stored.exe;
    identity.args = stored.args.into_iter().map(Into::into).collect();
    identity.uid = stored.uid;
    let sample =
        |(start, end, cpu, is_runnable)| Sample { span: Span::new(start, end), cpu, is_runnable };
    SampledThread {
        pid: stored.pid,
        tid: stored.tid,
        name: stored.name,
        identity,
        priority: stored.priority,
        core: stored.core,
        is_pinned: stored.is_pinned,
        samples: stored.samples.into_iter().map(sample).collect(),
    }
}

fn demo() -> Recording {
    let stored: StoredRecording = serde_json::from_str(include_str!("data/demo.json")).unwrap();
    let mut recording = Recording {
        status: stored.status,
        is_emulated: true,
        processes: stored.processes.into_iter().map(|process| (process.pid, process)).collect(),
        threads: stored.threads.into_iter().map(thread).collect(),
        stalls: Stalls(stored.stalls),
        ..Recording::default()
    };
    for batch in stored.batches {
        recording.timeline.add(batch);
    }
    recording
}

#[test]
fn the_recording_gives_the_file_that_was_written_from_it() {
    let recording = demo();
    assert_eq!(task_set_text(&recording, &find_tasks(&recording)), include_str!("data/demo.toml"));
}

#[test]
fn the_top_task_is_found_as_the_demo_defines_it() {
    let findings = find_tasks(&demo());
    let task = &findings.tasks[0];
    assert_eq!(task.name, "histogram");
    assert_eq!(task.priority, 70);
    assert!(task.demand.is_periodic);
    assert!((99.0..101.0).contains(&(task.demand.period as f64 / MILLISECOND)));
    let [segment] = &task.demand.segments[..] else { panic!("{task:?}") };
    let median = segment.gpu[segment.gpu.len() / 2] as f64 / MILLISECOND;
    assert!((9.0..11.5).contains(&median), "{median}");
}

#[test]
fn a_process_whose_segments_are_unknown_is_named_and_left_out() {
    let mut recording = demo();
    let process = recording.processes.values_mut().find(|one| one.title == "dxtc").unwrap();
    process.busy_ns = None;
    recording.timeline.tracks.remove(&process.pid);
    let left_out = find_tasks(&recording).left_out;
    assert!(left_out.iter().any(|why| why.contains("dxtc") && why.ends_with("another user's")));
}
