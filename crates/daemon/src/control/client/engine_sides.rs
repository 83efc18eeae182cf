//! What the engine of each GPU has of one client, and tells of it.

use crate::engine::{ClientConfig, ClientStatus};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

#[derive(Default)]
pub struct EngineSide {
    pub status: Arc<ClientStatus>,
    /// What the engine has.
    pub config: Option<ClientConfig>,
}

/// By the index of their GPU.
#[derive(Default)]
pub struct EngineSides(pub Vec<EngineSide>);

impl EngineSides {
    pub fn statuses(&self) -> impl Iterator<Item = &Arc<ClientStatus>> {
        self.0.iter().map(|side| &side.status)
    }

    pub fn total(&self, counter: impl Fn(&ClientStatus) -> &AtomicU64) -> u64 {
        self.statuses().map(|status| counter(status).load(Relaxed)).sum()
    }

    pub fn any(&self, flag: impl Fn(&ClientStatus) -> &AtomicBool) -> bool {
        self.statuses().any(|status| flag(status).load(Relaxed))
    }

    /// The terms in it are the same on every GPU.
    pub fn first_config(&self) -> Option<&ClientConfig> {
        self.0.first()?.config.as_ref()
    }
}
