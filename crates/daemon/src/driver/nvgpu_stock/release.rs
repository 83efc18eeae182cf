//! Undoing the parking of a daemon that has died.

use super::copies::{self, Copies, Names, Numbers};
use super::record::{self, Entry, Record};
use crate::workers;
use gpuprio_linux::Process;
use gpuprio_policy::Pid;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

/// After this long with one process, the next is begun beside it.
const PATIENCE_WITH_ONE: Duration = Duration::from_millis(5);
/// How long the slow ones are waited for in the end.
const PATIENCE_WITH_ALL: Duration = Duration::from_millis(500);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Record(#[from] record::Unusable),
    #[error("cannot reach process {0}: {1}")]
    Process(Pid, copies::Error),
    #[error("cannot enable a TSG of process {0}: {1}")]
    Enable(Pid, nix::Error),
}

/// `None` if another process has its pid now.
fn copies_of(entry: Entry) -> Result<Option<Copies>, copies::Error> {
    let process = Process::open(entry.pid())?;
    if Entry::of(&process)? != entry {
        return Ok(None);
    }
    let thread = process.living_thread()?;
    let names = Names::current();
    let numbers = Numbers::among(thread, &names, &thread.descriptors()?)?;
    Copies::make(thread, &names, &numbers).map(Some)
}

fn enable_one(record: &Record, entry: Entry) -> Result<usize, Error> {
    let copies = match copies_of(entry) {
        Err(copies::Error::Find(error)) if error.is_gone() => None,
        other => other.map_err(|cause| Error::Process(entry.pid(), cause))?,
    };
    if let Some(copies) = &copies {
        let result = copies.enable().or_else(|_| copies.enable());
        result.map_err(|cause| Error::Enable(entry.pid(), cause))?;
    }
    record.remove(entry);
    Ok(copies.map_or(0, |copies| copies.tsgs.len()))
}

/// Enables the TSGs of every process on record, and returns how many there were. It
/// needs no `sched` node, which a daemon that is stuck may still hold. A process
/// can keep a look at it waiting, so each gets a thread.
pub fn enable_recorded() -> Result<usize, Error> {
    let Some(record) = Record::open()?.map(Arc::new) else { return Ok(0) };
    let mut results = Vec::new();
    let mut slow = Vec::new();
    for entry in record.entries() {
        let (done, result) = mpsc::channel();
        let shared = Arc::clone(&record);
        let job = move || _ = done.send(enable_one(&shared, entry));
        if gpuprio_linux::spawn_near_top("gpuprio-release", workers::BELOW_TOP, job).is_err() {
            results.push(enable_one(&record, entry));
        } else if let Ok(result) = result.recv_timeout(PATIENCE_WITH_ONE) {
            results.push(result);
        } else {
            slow.push(result);
        }
    }
    let end = Instant::now() + PATIENCE_WITH_ALL;
    for result in slow {
        results.extend(result.recv_timeout(end.saturating_duration_since(Instant::now())));
    }
    results.into_iter().sum()
}
