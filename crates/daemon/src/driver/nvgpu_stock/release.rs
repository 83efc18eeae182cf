//! Undoing the parking of a daemon that has died.

use super::copies::{self, Copies, Names, Numbers};
use super::record::Record;
use crate::driver::{self, record_file, record_file::Entry};
use gpuprio_core::Pid;

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("cannot reach process {0}: {1}")]
    Process(Pid, copies::Error),
    #[error("cannot enable a TSG of process {0}: {1}")]
    Enable(Pid, nix::Error),
}

fn copies_of(entry: Entry) -> Result<Copies, copies::Error> {
    let process = entry.process()?;
    let thread = process.living_thread()?;
    let names = Names::current();
    let numbers = Numbers::among(thread, &names, &thread.descriptors()?)?;
    Copies::make(thread, &names, &numbers)
}

fn enable_one(record: &Record, entry: Entry) -> Result<usize, Error> {
    let copies = match copies_of(entry) {
        Err(copies::Error::Find(error)) if error.is_gone() => None,
        other => Some(other.map_err(|cause| Error::Process(entry.pid(), cause))?),
    };
    if let Some(copies) = &copies {
        let result = copies.enable().or_else(|_| copies.enable());
        result.map_err(|cause| Error::Enable(entry.pid(), cause))?;
    }
    record.remove(entry);
    Ok(copies.map_or(0, |copies| copies.tsgs.len()))
}

/// Enables the TSGs of every process on record, and returns how many there were. It
/// needs no `sched` node, which a daemon that is stuck may still hold.
pub fn enable_recorded() -> Result<usize, driver::Error> {
    let Some(record) = Record::open()? else { return Ok(0) };
    let entries: Vec<_> = record.entries().collect();
    record_file::release_each(entries, move |entry| Ok(enable_one(&record, entry)?))
}
