//! Reads a client's journal, and has it written only while somebody wants it.

use crate::activity::ActivitySource;
use gpuprio_protocol::follow::Track;
use std::sync::Arc;

/// Dropping this tells the client to stop.
pub struct RunReader {
    source: Arc<ActivitySource>,
    /// How many runs are dealt with.
    known: u64,
}

impl RunReader {
    /// `None` for a source without a journal.
    pub fn start(source: &Arc<ActivitySource>) -> Option<Self> {
        let known = source.journal()?.count();
        source.page().want_journal(true);
        Some(Self { source: Arc::clone(source), known })
    }

    pub fn reads(&self, source: &Arc<ActivitySource>) -> bool {
        Arc::ptr_eq(&self.source, source)
    }

    /// Puts the new runs into `track`.
    pub fn read(&mut self, now: u64, track: &mut Track) {
        let Some(journal) = self.source.journal() else { return };
        let count = journal.count();
        let known = std::mem::replace(&mut self.known, count);
        track.runs = journal.read(known..count, now);
        let new = count.saturating_sub(known).min(u32::MAX.into());
        track.lost_runs = new - track.runs.len() as u64;
    }
}

impl Drop for RunReader {
    fn drop(&mut self) {
        self.source.page().want_journal(false);
    }
}
