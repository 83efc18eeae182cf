//! Questions to the emulator's record.

use super::{Lab, Program, eventually};
use gpuprio_emulator::record::{self, Entry, Work};
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::MutexGuard;

/// What has been read so far. A long test must not parse it again at each look.
pub struct Record {
    file: File,
    unfinished_line: Vec<u8>,
    entries: Vec<Entry>,
}

impl Record {
    pub fn open(path: &Path) -> Self {
        Self { file: File::open(path).unwrap(), unfinished_line: Vec::new(), entries: Vec::new() }
    }

    fn catch_up(&mut self) {
        let text = &mut self.unfinished_line;
        self.file.read_to_end(text).unwrap();
        let whole = text.iter().rposition(|byte| *byte == b'\n').map_or(0, |last| last + 1);
        self.entries.extend(record::read(&text[..whole]).unwrap());
        text.drain(..whole);
    }
}

fn kernel_of(client: &Program, entry: &Entry) -> Option<Work> {
    match entry {
        Entry::Kernel(work) if work.pid == client.pid => Some(*work),
        _ => None,
    }
}

impl Lab {
    fn current_record(&self) -> MutexGuard<'_, Record> {
        let mut record = self.record.lock().unwrap();
        record.catch_up();
        record
    }

    pub fn record(&self) -> Vec<Entry> {
        self.current_record().entries.clone()
    }

    pub fn kernels(&self, client: &Program) -> Vec<Work> {
        self.current_record().entries.iter().filter_map(|entry| kernel_of(client, entry)).collect()
    }

    /// The client's `index`th kernel, once it is in the record.
    #[track_caller]
    pub fn kernel(&self, client: &Program, index: usize) -> Work {
        eventually("a kernel ends", || self.kernels(client).get(index).copied())
    }

    /// The client's latest kernel, once that is one that it submitted after `time`.
    #[track_caller]
    pub fn kernel_since(&self, client: &Program, time: u64) -> Work {
        eventually("a kernel ends", || {
            let record = self.current_record();
            let latest = record.entries.iter().rev().find_map(|entry| kernel_of(client, entry));
            latest.filter(|kernel| kernel.submitted >= time)
        })
    }

    /// For how much of the time from `start` to `end` the client had the GPU.
    pub fn gpu_time(&self, client: &Program, start: u64, end: u64) -> u64 {
        let mut total = 0;
        for entry in self.current_record().entries.iter().rev() {
            match *entry {
                Entry::Run { end: to, .. } if to < start => break,
                Entry::Run { pid, start: from, end: to, .. } if pid == client.pid => {
                    total += to.min(end).saturating_sub(from.max(start));
                }
                _ => {}
            }
        }
        total
    }

    /// Whom the driver's latest update has left parked.
    pub fn parked_by_the_driver(&self) -> Vec<i32> {
        let parked = |entry: &Entry| match entry {
            Entry::Update { parked, .. } => Some(parked.clone()),
            _ => None,
        };
        self.current_record().entries.iter().rev().find_map(parked).unwrap_or_default()
    }

    /// Every update of the driver, in order.
    pub fn updates(&self) -> Vec<Update> {
        let update = |entry| match entry {
            Entry::Update { start, end, parked } => Some(Update { start, end, parked }),
            _ => None,
        };
        self.record().into_iter().filter_map(update).collect()
    }

    #[track_caller]
    pub fn assert_no_misuse(&self) {
        let mut misuses = self.record();
        misuses.retain(|entry| matches!(entry, Entry::Misuse { .. }));
        assert_eq!(misuses, []);
    }

    #[track_caller]
    pub fn assert_no_watchdog(&self) {
        let mut resets = self.record();
        resets.retain(|entry| matches!(entry, Entry::Watchdog { .. }));
        assert_eq!(resets, []);
    }
}

/// An [`Entry::Update`].
#[derive(Debug)]
pub struct Update {
    pub start: u64,
    pub end: u64,
    pub parked: Vec<i32>,
}
