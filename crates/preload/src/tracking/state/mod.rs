//! All that the tracker's lock guards. Nothing here calls the driver.

mod counter;
mod lane;
mod lanes;
mod primary;
mod records;
mod stream;
pub mod wakeup;

pub use lane::{Lane, Progress, Step, StepKind, Ticket, Trailer};
pub use records::Record;
pub use stream::{Key, Stream};

use crate::driver::Handle;
use gpuprio_protocol::Tally;
// The protocol's `tests/loom.rs` puts loom's in their place.
use std::sync::atomic;

/// A call of the program's that is made later, by another thread.
pub type DeferredCall = Box<dyn FnOnce() + Send>;

/// A question of ours that is with the driver now.
pub struct Query {
    pub context: Handle,
    /// `None` if it names only an event.
    pub stream: Option<Handle>,
    /// The program has destroyed that stream meanwhile.
    pub destruction: Option<DeferredCall>,
}

#[derive(Default)]
pub struct State {
    pub lanes: lanes::Lanes,
    pub records: records::Records,
    pub primaries: primary::Primaries,
    /// The streams that have begun a capture.
    pub captures: Vec<Key>,
    /// The streams that a call under way makes wait, or may draw into a capture.
    pub sheltered: Vec<Handle>,
    pub query: Option<Query>,
    pub launches_at_gate: u32,
    pub tally: Tally,
    /// An explicit segment has been open since the process became busy.
    pub was_explicit: bool,
    pub is_exiting: bool,
}
