//! The record of who ran when: one JSON object a line, with times in
//! nanoseconds of `CLOCK_MONOTONIC`.

use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::{self, BufRead, BufWriter, Write};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::JoinHandle;

/// The version of the format.
pub const VERSION: u32 = 1;

/// One line. A line is written when what it describes has ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
#[allow(missing_docs, reason = "the variants describe their fields")]
pub enum Entry {
    /// The first line.
    Header { version: u32 },
    /// A process opened a TSG.
    Open { pid: i32, tsg: u32, time: u64 },
    /// A TSG was closed, and its work dropped.
    Close { pid: i32, tsg: u32, time: u64 },
    /// A TSG had the GPU without a break.
    Run { pid: i32, tsg: u32, start: u64, end: u64 },
    /// A kernel ended.
    Kernel(Work),
    /// A copy or a fill ended.
    Copy(Work),
    /// The driver was told whom to park, its node was closed, or a TSG was
    /// taken off or enabled again. `parked` has the owners of the TSGs that are
    /// parked or disabled afterwards.
    Update { start: u64, end: u64, parked: Vec<i32> },
    /// The driver's watchdog dropped the work of a TSG that was disabled too long.
    Watchdog { pid: i32, tsg: u32, time: u64 },
    /// A TSG faulted and the engine was reset. One that is enabled again faults again.
    Fault { pid: i32, tsg: u32, time: u64 },
    /// The driver was asked a second time about a TSG that it had said was closed. Without
    /// the current patch that can crash the kernel, if the id is being opened again.
    Stale { tsg: u32, time: u64 },
    /// A call broke CUDA's rules on handles or capture, and got this error.
    Misuse { pid: i32, time: u64, error: u32 },
    /// Under the open kernel module, a call has left this many channels of a client disabled.
    Disabled { pid: i32, count: usize, time: u64 },
    /// A kind from a later release.
    #[serde(other)]
    Other,
}

/// An entry as it is written.
#[derive(Serialize)]
pub(crate) struct Line {
    #[serde(flatten)]
    pub entry: Entry,
    /// The index of its GPU, if there are several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gpu: Option<usize>,
}

/// A piece of GPU work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Work {
    /// Its process.
    pub pid: i32,
    /// The GPU time that it took.
    pub length: u64,
    /// When the process submitted it.
    pub submitted: u64,
    /// When it first ran.
    pub start: u64,
    /// When it was complete.
    pub end: u64,
}

/// Reads a record. A last line that is still being written is left out.
pub fn read(mut source: impl BufRead) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    let mut line = String::new();
    while source.read_line(&mut line)? > 0 && line.ends_with('\n') {
        entries.push(serde_json::from_str(&line)?);
        line.clear();
    }
    Ok(entries)
}

/// Writes on a thread of its own, so that a slow disk never delays the GPU.
pub(crate) struct Recorder(JoinHandle<io::Result<()>>);

impl Recorder {
    pub fn start(file: File) -> io::Result<(Sender<Line>, Self)> {
        let (sender, receiver) = mpsc::channel();
        let thread = std::thread::Builder::new().name("gpu-record".into());
        Ok((sender, Self(thread.spawn(move || write(&receiver, file))?)))
    }

    /// Waits until the sender is dropped and all is written.
    pub fn finish(self) -> io::Result<()> {
        self.0.join().unwrap_or_else(|_| Err(io::Error::other("the writer panicked")))
    }
}

fn write(receiver: &Receiver<Line>, file: File) -> io::Result<()> {
    let mut file = BufWriter::new(file);
    let header = Line { entry: Entry::Header { version: VERSION }, gpu: None };
    for first in [header].into_iter().chain(receiver) {
        for line in [first].into_iter().chain(receiver.try_iter()) {
            serde_json::to_writer(&mut file, &line)?;
            file.write_all(b"\n")?;
        }
        file.flush()?;
    }
    Ok(())
}
