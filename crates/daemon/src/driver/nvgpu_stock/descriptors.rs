//! Keeps the copies of a process's descriptors up to date.

use super::copies::{Copies, Error, Names, Numbers};
use crate::driver::record_file::Entry;
use crate::driver::{ContextId, Handle, Search};
use crate::workers::DroppedByWorker;
use gpuprio_core::Time;
use gpuprio_linux::clock::{self, nanos};
use gpuprio_linux::{Process, Thread, ThreadState};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A process has no more TSGs than the driver, but any number of duplicates.
const COPIES_PER_TSG: usize = 4;
const CHANNELS_PER_TSG: usize = 64;
/// Nothing signals a new channel. They come soon after their TSG, so all descriptors are
/// read again for this long, ever less often.
const SETTLING: Duration = Duration::from_secs(8);

/// The copies that are held of one process.
pub struct Descriptors {
    /// Closing the last descriptor of a TSG tears it down.
    pub copies: DroppedByWorker<Copies>,
    pub entry: Entry,
    /// Its TSGs when they were made. A copy keeps its TSG's id in use, so a new
    /// TSG under an old number changes these.
    tsgs: Vec<ContextId>,
    numbers: Numbers,
    made_at: Time,
    /// How old they were when all descriptors were last read, in nanoseconds.
    age_at_scan: AtomicU64,
}

impl Descriptors {
    pub fn behind(handle: &Handle) -> Option<&Self> {
        handle.downcast_ref()
    }

    fn is_whole(&self) -> bool {
        self.copies.tsgs.len() >= self.tsgs.len()
    }

    fn age(&self) -> Duration {
        clock::now() - self.made_at
    }

    /// Whether they still fit, as far as can be told without reading all descriptors.
    fn seem_current(&self, thread: Thread<'_>, names: &Names) -> Result<bool, Error> {
        let age_at_scan = Duration::from_nanos(self.age_at_scan.load(Relaxed));
        // Beside a dead channel, a missing one would never be enabled.
        let may_lack_channels = age_at_scan < SETTLING || self.copies.has_dead_channel();
        let is_due = self.age() >= age_at_scan + age_at_scan.min(SETTLING);
        if !self.is_whole() || (may_lack_channels && is_due) {
            return Ok(false);
        }
        let known = [self.numbers.tsgs.as_slice(), &self.numbers.channels].concat();
        Ok(Numbers::among(thread, names, &known)? == self.numbers)
    }
}

fn found(handle: Option<Handle>, is_partial: bool) -> Search {
    let shortfall = is_partial.then(|| "a context of its has no descriptor to park it by".into());
    Search { handle, shortfall }
}

/// Follows the process, and so lets go of the TSGs and channels that it has closed.
pub fn search(
    process: &Process,
    names: &Names,
    tsgs: &[ContextId],
    known: Option<&Handle>,
) -> Result<Search, Error> {
    let thread = process.living_thread()?;
    let before = known.and_then(Descriptors::behind).filter(|before| before.tsgs == tsgs);
    if let Some(before) = before
        && before.seem_current(thread, names)?
    {
        return Ok(found(known.cloned(), false));
    }
    let mut numbers = Numbers::among(thread, names, &thread.descriptors()?)?;
    numbers.tsgs.truncate(COPIES_PER_TSG * tsgs.len());
    numbers.channels.truncate(CHANNELS_PER_TSG * tsgs.len());
    if let Some(before) = before
        && before.numbers == numbers
        && before.copies.tsgs.len() == numbers.tsgs.len()
    {
        before.age_at_scan.store(nanos(before.age()), Relaxed);
        return Ok(found(known.cloned(), !before.is_whole()));
    }
    let copies = Copies::make(thread, names, &numbers)?;
    let is_partial = copies.tsgs.len() < tsgs.len();
    // A thread that has ended meanwhile shows no descriptors, though its process has them.
    if is_partial && thread.stat()?.state == ThreadState::Ending {
        return Err(gpuprio_linux::Error::ThreadEnded.into());
    }
    if copies.tsgs.is_empty() {
        return Ok(found(None, is_partial));
    }
    let handle = Arc::new(Descriptors {
        copies: DroppedByWorker::new(copies),
        entry: Entry::of(process)?,
        tsgs: tsgs.into(),
        numbers,
        made_at: clock::now(),
        age_at_scan: 0.into(),
    });
    Ok(found(Some(handle), is_partial))
}
