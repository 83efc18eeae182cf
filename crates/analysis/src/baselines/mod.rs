//! The analyses that ours is compared with. The locks cost no overhead.

mod fmlp;
mod mpcp;
mod plain;
mod round_robin;

use crate::fixed_point::{Load, Nanos, nanos};
use crate::system::System;
use crate::{Invalid, Segment, TaskSet};
use std::time::Duration;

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

/// One task's equation, once the tasks above it have their responses.
struct Subject<'a> {
    system: &'a System<'a>,
    task: usize,
    spins: bool,
    responses: &'a [Option<Nanos>],
}

impl Subject<'_> {
    /// Gᵐ and Gᵉ of each GPU segment of `task`.
    fn sections(&self, task: usize) -> impl Iterator<Item = (Nanos, Nanos)> + use<'_> {
        self.system.set.tasks[task].segments.iter().filter_map(|segment| match *segment {
            Segment::Gpu { time, misc, .. } => Some((nanos(misc), nanos(time))),
            Segment::Cpu { .. } => None,
        })
    }

    /// How long a job of `task` has its CPU, if it sleeps while it waits for a lock.
    fn on_cpu(&self, task: usize) -> Nanos {
        let task = &self.system.tasks[task];
        if self.spins { task.total() } else { task.on_cpu() }
    }

    /// That time, for each task above this one on its core.
    fn preemptions(&self) -> Option<Vec<Load>> {
        let load = |(h, other): (usize, &crate::demand::Demand)| {
            let span = if other.uses_gpu() { self.responses[h]? } else { 0 };
            Some(Load::spread(self.on_cpu(h), span, other.period))
        };
        self.system.above(self.task).map(load).collect()
    }

    /// R = C + G + `loads`(R) + `rest`(R)
    fn solve(&self, loads: &[Load], rest: impl Fn(Nanos) -> Nanos) -> Option<Nanos> {
        let own = &self.system.tasks[self.task];
        self.system.fuel.solve(own.deadline, self.system.tasks.len(), |window| {
            let window = window.max(own.total());
            own.total() + rest(window) + loads.iter().map(|load| load.within(window)).sum::<Nanos>()
        })
    }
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
