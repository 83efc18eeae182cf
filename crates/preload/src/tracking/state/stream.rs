//! How a stream is named, and what is known of it.

use crate::driver::{Context, Handle, LEGACY, PER_THREAD};
use std::sync::Arc;

/// Names one stream in the whole process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key {
    pub handle: Handle,
    /// For the two default streams, the context that is current. Otherwise zero.
    pub context: Handle,
    /// For the per-thread stream, its thread. Otherwise zero.
    pub thread: u32,
}

impl Key {
    /// For a stream that the program has created.
    #[inline]
    pub const fn of_created(handle: Handle) -> Self {
        Self { handle, context: 0, thread: 0 }
    }

    pub fn is_legacy(self) -> bool {
        self.handle == LEGACY
    }

    pub fn is_per_thread(self) -> bool {
        self.handle == PER_THREAD
    }

    pub fn can_be_destroyed(self) -> bool {
        self.handle > PER_THREAD
    }
}

#[derive(Clone)]
pub struct Stream {
    pub key: Key,
    pub context: Arc<Context>,
    /// It is the legacy stream, or synchronises with that.
    pub is_blocking: bool,
}

impl Stream {
    /// Whether each waits for what was put into the other before.
    pub fn is_partner_of(&self, other: &Self) -> bool {
        let one_is_legacy = self.key.is_legacy() != other.key.is_legacy();
        let both_block = self.is_blocking && other.is_blocking;
        one_is_legacy && both_block && Arc::ptr_eq(&self.context, &other.context)
    }

    /// Whether a thread other than the program's own could ask about it. A green
    /// context may be current to only one thread.
    pub fn can_be_named_anywhere(&self) -> bool {
        let needs_green_context = self.key.is_legacy() && self.context.owner.green.is_some();
        !self.key.is_per_thread() && !needs_green_context
    }
}
