//! The events that the program has recorded lately, and what each follows.

use super::lane::Progress;
use crate::driver::Handle;
use std::collections::VecDeque;

/// An event that has dropped out is taken for another process's, which is only slower.
const CAPACITY: usize = 128;

#[derive(Clone, Copy)]
pub struct Record {
    pub event: Handle,
    /// `None` if its stream had nothing to do.
    pub follows: Option<Progress>,
    /// Reaching it may take more than GPU work of this process.
    pub is_behind_wait: bool,
}

/// The newest comes first.
#[derive(Default)]
pub struct Records(VecDeque<Record>);

impl Records {
    pub fn get(&self, event: Handle) -> Option<Record> {
        self.0.iter().find(|record| record.event == event).copied()
    }

    pub fn insert(&mut self, record: Record) {
        self.remove(record.event);
        self.0.truncate(CAPACITY - 1);
        self.0.push_front(record);
    }

    pub fn remove(&mut self, event: Handle) {
        if let Some(index) = self.0.iter().position(|record| record.event == event) {
            self.0.remove(index);
        }
    }
}
