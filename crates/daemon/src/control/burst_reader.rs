//! Reads a client's log of launches, and has it written only while somebody wants it.

use crate::activity::ActivitySource;
use gpuprio_api::follow::Track;
use std::sync::Arc;

/// Dropping this tells the client to stop.
pub struct BurstReader {
    source: Arc<ActivitySource>,
    /// How many bursts are dealt with.
    known: u64,
}

impl BurstReader {
    pub fn start(source: &Arc<ActivitySource>) -> Self {
        let known = source.page().launches.count();
        source.page().launches.set_is_wanted(true);
        Self { source: Arc::clone(source), known }
    }

    pub fn reads(&self, source: &Arc<ActivitySource>) -> bool {
        Arc::ptr_eq(&self.source, source)
    }

    /// Puts the new bursts into `track`.
    pub fn read(&mut self, now: u64, track: &mut Track) {
        let log = &self.source.page().launches;
        let count = log.count();
        let known = std::mem::replace(&mut self.known, count);
        track.bursts = log.read(known..count, now);
        let new = count.saturating_sub(known).min(u32::MAX.into());
        track.lost_bursts = new - track.bursts.len() as u64;
    }
}

impl Drop for BurstReader {
    fn drop(&mut self) {
        self.source.page().launches.set_is_wanted(false);
    }
}
