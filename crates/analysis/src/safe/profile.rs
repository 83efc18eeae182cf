//! What is known of a task once its equation is solved.

use crate::demand::Demand;
use crate::fixed_point::{Load, Nanos};

/// What the other tasks' equations need to know about a task.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Profile {
    /// No job takes longer.
    pub response: Nanos,
    /// How late a release can come, with what it inherits from the tasks before it.
    pub jitter: Nanos,
    /// How many of the gaps in which it may wait a preemption can stretch.
    pub preempted_gaps: u64,
    /// The same for the gaps between launches that queue.
    pub preempted_queues: u64,
    /// After how many of those it can need an update to get the GPU back.
    pub resumptions: u64,
    /// For each GPU segment, the longest time from the last launch to the end of the work.
    pub waits: Option<Vec<Nanos>>,
}

impl Profile {
    /// `amount` of each job of `task`, anywhere within `span` of its release.
    pub fn spread(&self, task: &Demand, amount: Nanos, span: Nanos) -> Load {
        Load::spread(amount, span, task.period).later_by(self.jitter)
    }

    pub fn at_least(self, old: &Self) -> Self {
        Self {
            response: self.response.max(old.response),
            jitter: self.jitter.max(old.jitter),
            preempted_gaps: self.preempted_gaps.max(old.preempted_gaps),
            preempted_queues: self.preempted_queues.max(old.preempted_queues),
            resumptions: self.resumptions.max(old.resumptions),
            waits: self.waits,
        }
    }
}

/// A profile for each task that has one.
pub type Profiles = Vec<Option<Profile>>;

/// How often a task is interrupted.
#[derive(Clone, Copy, Default)]
pub struct Splits {
    pub count: u64,
    /// How often it then goes on while no higher task holds the GPU, which takes an update.
    pub resumptions: u64,
}

impl Splits {
    pub fn all(count: u64) -> Self {
        Self { count, resumptions: count }
    }

    pub fn plus(self, other: Self) -> Self {
        Self { count: self.count + other.count, resumptions: self.resumptions + other.resumptions }
    }

    pub fn at_most(self, other: Self) -> Self {
        let count = self.count.min(other.count);
        Self { count, resumptions: self.resumptions.min(other.resumptions) }
    }
}
