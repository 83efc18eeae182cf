//! The analyses that ours is compared with. The locks cost no overhead.

mod fmlp;
mod mpcp;
mod plain;
mod round_robin;
mod subject;

use gpuprio_analysis::equations::{Nanos, System};
use gpuprio_analysis::{Invalid, TaskSet};
use std::time::Duration;
use subject::Subject;

/// Another way to share the GPU, or a simpler bound for ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum Baseline {
    /// A lock with a queue by priority.
    Mpcp,
    /// A lock with a queue by arrival.
    #[strum(to_string = "fmlp+")]
    Fmlp,
    /// The driver's time slices.
    RoundRobin,
    /// gpuprio's ioctl mode, charging every higher job in full. It covers only
    /// segments of one launch that are not explicit, in the CPU's order.
    Plain,
}

impl Baseline {
    /// Each task's bound, where tasks spin or sleep through their GPU work. The
    /// analysis stops at the first task that has none.
    pub fn bounds(self, set: &TaskSet, spins: bool) -> Result<Vec<Option<Duration>>, Invalid> {
        set.validate()?;
        let responses = self.responses(&System::new(set), spins);
        Ok(responses.into_iter().map(|response| response.map(Duration::from_nanos)).collect())
    }

    pub(crate) fn responses(self, system: &System<'_>, spins: bool) -> Vec<Option<Nanos>> {
        let mut responses = vec![None; system.tasks.len()];
        for &task in &system.real_time {
            let subject = &Subject { system, task, spins, responses: &responses };
            let response = match self {
                Self::Mpcp => mpcp::response(subject),
                Self::Fmlp => fmlp::response(subject),
                Self::RoundRobin => round_robin::response(subject),
                Self::Plain => plain::response(subject),
            };
            let Some(response) = response else { break };
            responses[task] = Some(response);
        }
        responses
    }
}
