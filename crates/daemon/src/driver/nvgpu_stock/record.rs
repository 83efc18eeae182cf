//! The processes whose TSGs are disabled, in a file that outlives the daemon. Whoever
//! cleans up after it enables those and no others: a debugger may have disabled a TSG too.
//!
//! The file is a row of words, each zero or one process. The engine writes it through a
//! mapping, before it disables anything.

use crate::driver::record_file::{self, Entry, Unusable};
use crate::sys::MappedWords;
use gpuprio_ioctl_sys::MAX_TSGS;
use nix::errno::Errno;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

const SUFFIX: &str = ".disabled";
const FREE: u64 = 0;

pub struct Record(MappedWords<MAX_TSGS>);

impl Record {
    pub fn open_or_create() -> Result<Self, Unusable> {
        record_file::open_or_create(SUFFIX).map(Self)
    }

    /// `None` if no daemon has made one.
    pub fn open() -> Result<Option<Self>, Unusable> {
        Ok(record_file::open(SUFFIX)?.map(Self))
    }

    fn slot_of(&self, word: u64) -> Option<&AtomicU64> {
        self.0.get().iter().find(|slot| slot.load(SeqCst) == word)
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        self.0.get().iter().map(|slot| slot.load(SeqCst)).filter(|word| *word != FREE).map(Entry)
    }

    pub fn add(&self, entry: Entry) -> nix::Result<()> {
        let slot = self.slot_of(entry.0).or_else(|| self.slot_of(FREE)).ok_or(Errno::ENOSPC)?;
        slot.store(entry.0, SeqCst);
        Ok(())
    }

    pub fn remove(&self, entry: Entry) {
        if let Some(slot) = self.slot_of(entry.0) {
            slot.store(FREE, SeqCst);
        }
    }
}
