//! A recording as the tests keep it. Of a thread's identity it has only the program's name.

use gpuprio_api::follow::{Batch, Span};
use gpuprio_api::status::{Process, Status};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct StoredRecording {
    pub status: Status,
    pub start: u64,
    pub batch: Batch,
    pub processes: Vec<Process>,
    pub threads: Vec<StoredThread>,
    pub stalls: Vec<Vec<Span>>,
}

#[derive(Serialize, Deserialize)]
pub struct StoredThread {
    pub pid: i32,
    pub tid: i32,
    pub name: String,
    pub program: String,
    pub priority: u32,
    pub core: usize,
    /// Each has its waker, and in microseconds from the start its wake-up and the ends of its runs.
    pub activations: Vec<(Option<i32>, Vec<u64>)>,
}
