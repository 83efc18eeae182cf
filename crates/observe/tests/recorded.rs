//! The profile of recorded events.
//!
//! `data/demo.json` is what `gpuprio profile --seconds 1.5` observed of
//! `gpuprio demo --load` under `gpuprio emulate`, with its times moved toward zero.
//! It has no runs, as with the first release of the interposer.

use gpuprio_api::{
    follow::{Batch, Span},
    status::{Process, Status},
};
use gpuprio_observe::Stalls;
use gpuprio_observe::profile::{CpuSample, Recording, SampledThread, find_tasks, task_set_text};
use gpuprio_policy::Identity;
use gpuprio_taskset::TaskFile;
use serde::Deserialize;
use std::path::PathBuf;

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
    let identity = Identity {
        exe: stored.exe,
        args: stored.args.into_iter().map(Into::into).collect(),
        uid: stored.uid,
        ..Identity::default()
    };
    let sample = |(start, end, cpu, is_runnable)| CpuSample {
        span: Span::new(start, end),
        cpu,
        is_runnable,
    };
    SampledThread {
        pid: stored.pid,
        tid: stored.tid,
        name: stored.name,
        identity,
        priority: stored.priority,
        core: stored.core,
        is_pinned: stored.is_pinned,
        samples: stored.samples.into_iter().map(sample).collect(),
        ..SampledThread::default()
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
fn what_is_written_reads_back_as_the_same_tasks() {
    let recording = demo();
    let findings = find_tasks(&recording);
    let file = TaskFile::from_text("".as_ref(), &task_set_text(&recording, &findings)).unwrap();
    assert_eq!(file.set.validate(), Ok(()));
    assert_eq!(file.set.tasks.len(), 7);
    for (read, found) in file.set.tasks.iter().zip(&findings.set.tasks) {
        assert_eq!(read.segments, found.segments);
        assert_eq!(read.period, found.period);
        assert_eq!(read.gpu_level(), found.gpu_level());
    }
}

#[test]
fn the_top_task_is_found_as_the_demo_defines_it() {
    let findings = find_tasks(&demo());
    let task = &findings.set.tasks[0];
    assert_eq!(task.name, "histogram");
    assert_eq!(task.priority, 70);
    assert_eq!(task.period.as_millis(), 100);
    assert!((9..=11).contains(&task.gpu_time().as_millis()), "{task:?}");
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
