//! The channels that are disabled on one GPU, in a file that outlives the daemon. Whoever
//! cleans up after it enables those and no others.
//!
//! The file has a row of words for each disable of a list: its process, which is zero in a free
//! row, its client and subdevice, the number of its descriptor, and its channels up to a zero.
//! The engine writes a row through a mapping, before it disables the list.

use super::channels::ChannelList;
use super::files::{self, BorrowedFile};
use crate::driver::Error;
use crate::driver::record_file::{self, Entry, Unusable};
use crate::sys::MappedWords;
use gpuprio_core::{MAX_GPUS, Pid};
use gpuprio_ioctl_sys::nvidia::CHANNELS_PER_CALL;
use nix::errno::Errno;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

const ROWS: usize = 512;
const ROW: usize = 3 + CHANNELS_PER_CALL / 2;
const FREE: u64 = 0;

type Row = [AtomicU64; ROW];

pub struct Record(MappedWords<{ ROWS * ROW }>);

#[derive(Debug, thiserror::Error)]
#[error("cannot enable the channels of process {0}: {1}")]
struct CannotEnable(Pid, files::Error);

fn suffix(gpu: usize) -> String {
    format!(".channels-{gpu}")
}

fn pair(low: u32, high: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

fn halves(word: &AtomicU64) -> [u32; 2] {
    let word = word.load(SeqCst);
    [word as u32, (word >> 32) as u32]
}

impl Record {
    pub fn open_or_create(gpu: usize) -> Result<Self, Unusable> {
        record_file::open_or_create(&suffix(gpu)).map(Self)
    }

    fn rows(&self) -> &[Row] {
        self.0.get().as_chunks().0
    }

    fn row_of(&self, owner: Entry, list: &ChannelList) -> Option<&Row> {
        self.rows().iter().find(|[process, objects, _, channels @ ..]| {
            process.load(SeqCst) == owner.0
                && halves(objects) == [list.client, list.subdevice]
                && list.channels.first() == halves(&channels[0]).first()
        })
    }

    pub fn has(&self, owner: Entry, list: &ChannelList) -> bool {
        self.row_of(owner, list).is_some()
    }

    pub fn add(&self, owner: Entry, list: &ChannelList) -> nix::Result<()> {
        let free = self.rows().iter().find(|row| row[0].load(SeqCst) == FREE);
        let [process, objects, descriptor, channels @ ..] = free.ok_or(Errno::ENOSPC)?;
        objects.store(pair(list.client, list.subdevice), SeqCst);
        descriptor.store(list.file.number as u64, SeqCst);
        let channel = |index| list.channels.get(index).copied().unwrap_or(0);
        for (index, word) in channels.iter().enumerate() {
            word.store(pair(channel(2 * index), channel(2 * index + 1)), SeqCst);
        }
        process.store(owner.0, SeqCst);
        Ok(())
    }

    pub fn remove(&self, owner: Entry, list: &ChannelList) {
        if let Some(row) = self.row_of(owner, list) {
            row[0].store(FREE, SeqCst);
        }
    }
}

/// `None` if the process no longer has the client.
fn list_in(
    [process, objects, descriptor, channels @ ..]: &Row,
) -> Result<Option<ChannelList>, files::Error> {
    let process = Entry(process.load(SeqCst)).process()?;
    let thread = process.living_thread()?;
    let [client, subdevice] = halves(objects);
    let channels: Vec<_> = channels.iter().flat_map(halves).take_while(|it| *it != 0).collect();
    // A question that fails must not leave the channels disabled.
    let has_client = |file: &BorrowedFile| file.client(client).exists() != Ok(false);
    let file = match BorrowedFile::copy(thread, descriptor.load(SeqCst) as i32)?.filter(has_client)
    {
        None => BorrowedFile::all_of(thread)?.into_iter().find(has_client),
        found => found,
    };
    Ok(file.map(|file| ChannelList::new(Arc::new(file), client, subdevice, &channels)))
}

fn enable_row(row: &Row) -> Result<usize, files::Error> {
    let list = match list_in(row) {
        Err(files::Error::Find(error)) if error.is_gone() => None,
        other => other?,
    };
    if let Some(list) = &list {
        list.enable().or_else(|_| list.enable())?;
    }
    row[0].store(FREE, SeqCst);
    Ok(list.iter().count())
}

/// Enables every list on record, and returns how many there were.
pub fn enable_recorded() -> Result<usize, Error> {
    let mut rows = Vec::new();
    for gpu in 0..MAX_GPUS {
        let Some(record) = record_file::open(&suffix(gpu))?.map(Record).map(Arc::new) else {
            continue;
        };
        let used = (0..ROWS).filter(|index| record.rows()[*index][0].load(SeqCst) != FREE);
        rows.extend(used.map(|index| (Arc::clone(&record), index)));
    }
    record_file::release_each(rows, |(record, index)| {
        let row = &record.rows()[index];
        let pid = Entry(row[0].load(SeqCst)).pid();
        enable_row(row).map_err(|cause| CannotEnable(pid, cause).into())
    })
}
