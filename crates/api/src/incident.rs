//! What the daemon has on record of late and absent jobs, and of lost protection. Its files
//! have these structs too, so a field keeps its name and its meaning.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// What went wrong.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    strum::Display,
    strum::VariantArray,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum IncidentKind {
    /// A job or a segment took longer than its deadline.
    #[default]
    Miss,
    /// A job that a rule expects did not come.
    Absent,
    /// Protection was lost.
    Loss,
}

/// One incident. Of another user's, a viewer gets no more than the status would show.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Incident {
    /// A later one has a higher number, whatever has happened to the clock.
    pub id: u64,
    /// When the late job was due, the absence began, or protection was lost.
    pub time: Timestamp,
    /// What went wrong.
    pub kind: IncidentKind,
    /// The process's title, or its rule's name if there is no process.
    pub name: String,
    /// `None` if it is no process's.
    pub pid: Option<i32>,
    /// The process's rule.
    pub rule: Option<String>,
    /// The name of the job, if the program has marked it.
    pub job: Option<String>,
    /// What happened, in words.
    pub detail: String,
    /// The job had not ended, or not come, when it was last looked at.
    pub unfinished: bool,
    /// The hash of the policy in force.
    pub policy: String,
    /// What `gpuprio set` had overridden meanwhile.
    pub set: Vec<Override>,
    /// The daemon has a trace of the seconds before it.
    pub has_trace: bool,
    /// Of a loss: its cause.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    /// Of an absence: for how long there was no job.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub absent_us: Option<u64>,
    /// Of a miss.
    #[serde(flatten)]
    pub miss: Option<Miss>,
}

/// How late a job was, and where its time went. The parts add up to the response.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Miss {
    /// From its release to its end.
    pub response_us: u64,
    /// What it was allowed.
    pub deadline_us: u64,
    /// Its GPU priority.
    pub priority: u8,
    /// Its own work, on the GPU or not, and whatever else the program waited for.
    pub own_us: u64,
    /// Before it began, or behind other work of its process.
    pub queue_us: u64,
    /// It had GPU work, and was parked.
    pub parked_us: u64,
    /// The part of the GPU that others had while it was not parked.
    pub shared_us: u64,
    /// It had GPU work during calls of the driver.
    pub updates_us: u64,
    /// From before the daemon's record.
    pub unknown_us: u64,
    /// Who had the GPU while it had work there, the longest first.
    pub held_by: Vec<Holder>,
}

/// A process that had the GPU.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    /// Its title.
    pub name: String,
    /// Its id.
    pub pid: i32,
    /// For how long.
    pub us: u64,
}

/// A priority that an operator has set.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Override {
    /// The title of the process.
    pub name: String,
    /// Its id.
    pub pid: i32,
    /// That priority.
    pub priority: u8,
}

impl Incident {
    /// When it was over, as far as is known.
    pub fn end(&self) -> Timestamp {
        let length = self.severity();
        self.time.saturating_add(std::time::Duration::from_micros(length)).unwrap_or(self.time)
    }

    /// How bad it is beside others of its kind: by how many microseconds its job was late.
    pub fn severity(&self) -> u64 {
        let lateness = |miss: &Miss| miss.response_us.saturating_sub(miss.deadline_us);
        self.miss.as_ref().map(lateness).or(self.absent_us).unwrap_or(0)
    }
}

/// A time for people, to three digits or more.
pub fn in_words(micros: u64) -> String {
    match micros {
        ..1000 => format!("{micros} µs"),
        1000..10_000_000 => format!("{:.1} ms", micros as f64 / 1e3),
        _ => format!("{:.1} s", micros as f64 / 1e6),
    }
}

impl Miss {
    /// Where the time went, the largest part first.
    pub fn explanation(&self) -> String {
        let mut parts = vec![
            (self.own_us, "of its own work"),
            (self.queue_us, "in its own queue"),
            (self.parked_us, "parked"),
            (self.shared_us, "sharing the GPU"),
            (self.updates_us, "in updates"),
            (self.unknown_us, "not on record"),
        ];
        parts.retain(|(time, _)| *time > 0);
        parts.sort_by_key(|(time, _)| std::cmp::Reverse(*time));
        let parts = parts.iter().map(|(time, what)| format!("{} {what}", in_words(*time)));
        let mut text = Vec::from_iter(parts).join(", ");
        for Holder { name, pid, us } in &self.held_by {
            text += &format!("; process {pid} ({name}) had the GPU for {}", in_words(*us));
        }
        text
    }
}
