//! The answer: each task's bound, what it is made of, and what else stands in the way.

use crate::fixed_point::Nanos;
use crate::paper::Paper;
use crate::safe::Safe;
use crate::system::System;
use crate::{Invalid, Method, Policy, TaskSet};
use std::collections::BTreeMap;
use std::time::Duration;

macro_rules! terms {
    ($($(#[$doc:meta])* $term:ident $name:literal,)*) => {
        /// What a share of a bound pays for.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Term { $($(#[$doc])* $term,)* }

        impl Term {
            /// Every term.
            pub const ALL: &[Self] = &[$(Self::$term),*];

            /// Its name in reports and on the command line.
            pub fn name(self) -> &'static str {
                match self { $(Self::$term => $name,)* }
            }
        }
    };
}

terms! {
    /// The task's CPU segments and `misc`.
    OwnCpu "own-cpu",
    /// Its GPU work.
    OwnGpu "own-gpu",
    /// The updates that it causes.
    OwnUpdates "own-updates",
    /// An update that is under way when it launches.
    Blocking "blocking",
    /// The time until the daemon sees that it is runnable.
    OwnPolling "own-polling",
    /// CPU work above it on its core.
    Preemption "preemption",
    /// The GPU work of a higher task.
    Gpu "gpu",
    /// The updates to and from a higher task.
    Updates "updates",
    /// A higher task keeps the GPU after its work.
    Linger "linger",
    /// A higher task keeps the GPU between its launches.
    Gaps "gaps",
    /// CPU work, while an explicit or polled task keeps the GPU.
    Holding "holding",
    /// The time until the daemon sees a higher task start or end.
    Polling "polling",
    /// Updates that take its CPU, since it is the daemon's.
    Daemon "daemon",
    /// The task's earlier jobs. The last update of one that has ended is reported as blocking.
    Carry "carry",
    /// What a task without GPU segments waits because one above it spins. Reported by its causes.
    Spinning "spinning",
    /// A job that comes at the instant when the task needs its CPU only to end. Reported as any.
    Ties "ties",
    /// The updates where a long gap splits a segment. Reported as updates.
    LongGaps "long-gaps",
    /// The updates where a preemption splits a segment. Reported as updates.
    Splits "splits",
    /// CPU work that a task puts off by sleeping. Reported as preemption.
    CpuJitter "cpu-jitter",
    /// GPU time that comes late in one job and early in the next. Reported with that time.
    GpuJitter "gpu-jitter",
}

/// One share of a bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    /// What it pays for.
    pub term: Term,
    /// The index of the task that causes it, if that is another.
    pub task: Option<usize>,
    /// How long it is.
    pub time: Duration,
}

impl Part {
    pub(crate) fn new(term: Term, task: Option<usize>, time: Nanos) -> Self {
        Self { term, task, time: Duration::from_nanos(time) }
    }
}

/// What is known about one task. Parts come largest first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It has no deadline to keep: it is best effort, exempt or always busy.
    BestEffort,
    /// It keeps its deadline. The parts add up to the bound.
    Bounded(Vec<Part>),
    /// It may miss. The parts are what can fall due before its deadline.
    Misses(Vec<Part>),
    /// Its bound rests on that of the task with this index, which has none. With its own
    /// index, an [`Obstacle`](crate::Obstacle) stands in the way.
    Needs(usize),
    /// The analysis reached its limit on work first.
    GaveUp,
}

impl Outcome {
    pub(crate) fn new(
        response: Option<Nanos>,
        system: &System<'_>,
        task: usize,
        parts: impl Iterator<Item = Part>,
    ) -> Self {
        let mut parts: Vec<_> = parts.filter(|part| !part.time.is_zero()).collect();
        parts.sort_by_key(|part| std::cmp::Reverse(part.time));
        match response {
            Some(response) if response <= system.tasks[task].deadline => Self::Bounded(parts),
            None if system.fuel.is_spent() => Self::GaveUp,
            _ => Self::Misses(parts),
        }
    }

    /// The longest response, if that is within the deadline.
    pub fn bound(&self) -> Option<Duration> {
        matches!(self, Self::Bounded(_)).then(|| self.parts().iter().map(|part| part.time).sum())
    }

    /// What the bound or the miss is made of.
    pub fn parts(&self) -> &[Part] {
        match self {
            Self::Bounded(parts) | Self::Misses(parts) => parts,
            Self::BestEffort | Self::Needs(_) | Self::GaveUp => &[],
        }
    }
}

/// A reason for a negative verdict that is not one task's deadline.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finding {
    /// The real-time tasks of a core need more than all of it.
    OverloadedCore {
        /// The core.
        cpu: usize,
        /// What they need, where 1 is all.
        utilisation: f64,
    },
    /// The real-time tasks need this much of the GPU, where 1 is all.
    OverloadedGpu(f64),
    /// The daemon may park for this long in one `rt_period`, which reaches `rt_runtime`.
    ParkingLimit(Duration),
    /// A task may use up its budget.
    Budget {
        /// Its index.
        task: usize,
        /// How long it may hold the GPU in one period of the budget.
        held: Duration,
    },
}

/// The result of [`analyze`].
#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    /// One for each task, in the set's order.
    pub tasks: Vec<Outcome>,
    /// The bounds hold only while no limit named here is reached.
    pub findings: Vec<Finding>,
    /// What the real-time tasks need of each core that has any, where 1 is all.
    pub utilisation: BTreeMap<usize, f64>,
}

impl Report {
    /// Whether every real-time task keeps its deadline, and no limit can be reached.
    pub fn is_schedulable(&self) -> bool {
        let is_fine = |task: &Outcome| matches!(task, Outcome::BestEffort | Outcome::Bounded(_));
        self.findings.is_empty() && self.tasks.iter().all(is_fine)
    }
}

fn utilisation(system: &System<'_>, policy: Policy) -> BTreeMap<usize, f64> {
    let mut cores = BTreeMap::new();
    for task in system.real_time.iter().map(|task| &system.tasks[*task]) {
        let spins = system.set.tasks[task.index].spins(policy);
        let on_core = if spins { task.total() } else { task.on_cpu() };
        *cores.entry(task.core).or_default() += on_core as f64 / task.period as f64;
    }
    cores
}

fn overloads(system: &System<'_>, cores: &BTreeMap<usize, f64>) -> Vec<Finding> {
    // Rounding must not make a full core an overloaded one.
    const FULL: f64 = 1.0 + 1e-9;
    let tasks = system.real_time.iter().map(|task| &system.tasks[*task]);
    let gpu: f64 = tasks.map(|task| task.gpu as f64 / task.period as f64).sum();
    let cores = cores.iter().filter(|(_, utilisation)| **utilisation > FULL);
    let cores = cores.map(|(&cpu, &utilisation)| Finding::OverloadedCore { cpu, utilisation });
    cores.chain((gpu > FULL).then_some(Finding::OverloadedGpu(gpu))).collect()
}

/// Bounds the response of every task, with the priorities as they are. [`judge`](crate::judge)
/// also bounds the chains.
pub fn analyze(set: &TaskSet, policy: Policy, method: Method) -> Result<Report, Invalid> {
    set.validate()?;
    let tasks = vec![Outcome::BestEffort; set.tasks.len()];
    let mut report = Report { tasks, findings: Vec::new(), utilisation: BTreeMap::new() };
    for group in set.groups() {
        let mut of_group = on_one_gpu(&group.set, policy, method);
        for task in group.members {
            std::mem::swap(&mut report.tasks[task], &mut of_group.tasks[task]);
        }
        report.findings.append(&mut of_group.findings);
        report.utilisation.append(&mut of_group.utilisation);
    }
    Ok(report)
}

fn on_one_gpu(set: &TaskSet, policy: Policy, method: Method) -> Report {
    let system = &System::new(set);
    let levels = system.levels();
    let utilisation = utilisation(system, policy);
    let mut findings = overloads(system, &utilisation);
    let tasks = if method == Method::Safe {
        let (tasks, limits) = Safe::new(system, policy, None).report(&levels);
        findings.extend(limits);
        tasks
    } else {
        Paper { system, policy, overlap: method == Method::PaperOverlap }.outcomes(&levels)
    };
    Report { tasks, findings, utilisation }
}
