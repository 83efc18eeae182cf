//! What has been seen of each task in all.

use super::jobs::Job;
use std::collections::BTreeMap;
use std::time::Duration;

/// The responses of one task. It takes little room, however long it goes on.
#[derive(Clone, Default)]
pub struct Responses {
    /// By response, rounded up to three digits.
    counts: BTreeMap<u64, u64>,
    worst: u64,
    /// The end of the last job that is counted.
    counted_until: u64,
    /// The last time at which a job went on.
    pub last_seen: Option<u64>,
    pub are_marked: bool,
}

impl Responses {
    /// The last of `jobs` may yet turn out to go on, unless this `is_last`.
    pub fn add(&mut self, jobs: &[Job], is_last: bool) {
        self.last_seen = self.last_seen.max(jobs.iter().map(|job| job.span.end).max());
        let settled = &jobs[..jobs.len().saturating_sub(usize::from(!is_last))];
        let before = self.counted_until;
        for job in settled.iter().filter(|job| !job.span.open && job.span.end > before) {
            let response = job.span.length();
            let unit = 10u64.pow(response.max(1).ilog10().saturating_sub(2));
            *self.counts.entry(response.next_multiple_of(unit)).or_default() += 1;
            self.counted_until = self.counted_until.max(job.span.end);
        }
        self.worst = jobs.iter().map(|job| job.span.length()).fold(self.worst, u64::max);
    }

    pub fn count(&self) -> u64 {
        self.counts.values().sum()
    }

    pub fn worst(&self) -> Option<Duration> {
        self.last_seen.map(|_| Duration::from_nanos(self.worst))
    }

    pub fn median(&self) -> Option<Duration> {
        let mut left = self.count().div_ceil(2);
        let (median, _) = self.counts.iter().find(|(_, count)| {
            left = left.saturating_sub(**count);
            left == 0
        })?;
        Some(Duration::from_nanos(self.worst.min(*median)))
    }
}

/// One task that has a deadline. Its responses are as they were seen, with any stalls.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TaskSummary {
    /// Its name.
    pub name: String,
    /// How many of its jobs have ended.
    pub jobs: u64,
    /// Its program marks them.
    pub is_marked: bool,
    /// Their median response.
    pub median: Option<Duration>,
    /// The longest, also of one that had not ended.
    pub worst: Option<Duration>,
    /// What the analysis says.
    pub bound: Option<Duration>,
    /// What the task set allows.
    pub deadline: Duration,
}

/// What a reviewer needs beside the departures.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// In the order of the task set.
    pub tasks: Vec<TaskSummary>,
    /// What was not checked.
    pub unchecked: Vec<String>,
}
