//! The streams whose priority we have raised.

use crate::driver::Handle;

/// No further stream is raised.
const CAPACITY: usize = 128;

/// Priorities are CUDA's, so a lower number is more urgent.
#[derive(Clone, Copy)]
pub struct Raised {
    pub stream: Handle,
    pub context: Handle,
    /// The priority that the program gave it.
    pub own: i32,
    /// What we last wanted for it.
    pub wanted: i32,
}

#[derive(Default)]
pub struct RaisedStreams(Vec<Raised>);

impl RaisedStreams {
    pub fn get(&self, stream: Handle) -> Option<Raised> {
        self.0.iter().find(|raised| raised.stream == stream).copied()
    }

    /// Returns whether there was room.
    pub fn insert(&mut self, raised: Raised) -> bool {
        self.forget(|other| other.stream == raised.stream);
        let has_room = self.0.len() < CAPACITY;
        if has_room {
            self.0.push(raised);
        }
        has_room
    }

    pub fn forget(&mut self, has_ended: impl Fn(&Raised) -> bool) {
        self.0.retain(|raised| !has_ended(raised));
    }
}
