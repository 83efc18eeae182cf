//! The processes whose TSGs are disabled, in a file that outlives the daemon. Whoever
//! cleans up after it enables those and no others: a debugger may have disabled a TSG too.
//!
//! The file is a row of words, each zero or one process. The engine writes it through a
//! mapping, before it disables anything.

use crate::sys::MappedWords;
use gpuprio_ioctl_sys::MAX_TSGS;
use gpuprio_linux::{Process, UserId};
use gpuprio_policy::Pid;
use nix::errno::Errno;
use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

/// No pid has more.
const PID_BITS: u32 = 22;
const FREE: u64 = 0;

#[derive(Debug, thiserror::Error)]
#[error("cannot use the record of disabled TSGs, {0:?}: {1}")]
pub struct Unusable(PathBuf, io::Error);

/// A pid with its start time, which tells the process from any other that has had the pid.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Entry(u64);

impl Entry {
    pub fn of(process: &Process) -> gpuprio_linux::Result<Self> {
        let start_time = process.main_thread().stat()?.start_time;
        Ok(Self(start_time << PID_BITS | process.pid().0 as u64))
    }

    pub fn pid(self) -> Pid {
        Pid((self.0 % (1 << PID_BITS)) as i32)
    }
}

pub struct Record(MappedWords<MAX_TSGS>);

fn path() -> PathBuf {
    let mut path = gpuprio_protocol::socket_path().into_os_string();
    path.push(".disabled");
    path.into()
}

fn open_file(path: &Path, creates: bool) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(creates).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    let file = options.open(path)?;
    // Whoever could shorten it could crash us.
    let status = file.metadata()?;
    if !status.is_file() || UserId(status.uid()) != UserId::current() || status.mode() & 0o022 != 0
    {
        return Err(io::Error::other("it is not a file of the daemon's alone"));
    }
    file.set_len(size_of::<[u64; MAX_TSGS]>() as u64)?;
    Ok(file)
}

impl Record {
    fn map(creates: bool) -> Result<Self, Unusable> {
        let path = path();
        let map = || Ok(Self(MappedWords::new(open_file(&path, creates)?)?));
        map().map_err(|cause| Unusable(path, cause))
    }

    pub fn open_or_create() -> Result<Self, Unusable> {
        Self::map(true)
    }

    /// `None` if no daemon has made one.
    pub fn open() -> Result<Option<Self>, Unusable> {
        match Self::map(false) {
            Err(Unusable(_, cause)) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(Some),
        }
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
