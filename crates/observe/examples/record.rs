//! Prints three seconds of the threads that launch GPU work, as `tests/data` has them.

#[path = "../tests/stored/mod.rs"]
mod stored;

use gpuprio_api::Client;
use gpuprio_api::follow::Batch;
use gpuprio_api::status::Status;
use gpuprio_observe::activity::Activation;
use gpuprio_observe::recorder::Recorder;
use stored::{StoredRecording, StoredThread};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut recorder = Recorder::start(Client::default(), true)?;
    let mut follower = Client::default().follow_threads()?;
    let start = std::time::Instant::now();
    while start.elapsed().as_secs() < 3 {
        recorder.add(follower.next_batch()?)?;
    }
    let recording = recorder.finish();
    let (timeline, processes) = (recording.timeline, recording.processes);
    let bursts = || timeline.tracks.values().flat_map(|track| &track.bursts);
    let threads = recording.threads.into_iter().filter(|it| bursts().any(|b| b.thread == it.tid));
    let activation = |it: &Activation| {
        let times =
            [it.span.start].into_iter().chain(it.runs.iter().flat_map(|run| [run.0, run.1]));
        (it.waker, times.map(|time| time.saturating_sub(timeline.covers.start) / 1000).collect())
    };
    let threads = threads.map(|it| StoredThread {
        program: it.identity.name().unwrap_or_default().to_string_lossy().into(),
        pid: it.pid,
        tid: it.tid,
        name: it.name,
        priority: it.priority,
        core: it.core,
        activations: it.activations.iter().map(activation).collect(),
    });
    let stored = StoredRecording {
        threads: threads.collect(),
        status: Status { policy_path: None, processes: Vec::new(), ..recording.status },
        start: timeline.covers.start,
        batch: Batch {
            time: timeline.covers.end,
            calls: timeline.calls,
            tracks: timeline.tracks.into_values().collect(),
            ..Batch::default()
        },
        processes: processes.into_values().collect(),
        stalls: recording.stalls.0,
    };
    Ok(serde_json::to_writer(std::io::stdout(), &stored)?)
}
