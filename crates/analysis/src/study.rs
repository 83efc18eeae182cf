//! The schedulability studies of Wang et al.: what is varied, and who competes.

use crate::paper::Paper;
use crate::safe::Safe;
use crate::system::System;
use crate::{Baseline, Invalid, Method, Parameters, Policy, TaskSet, assign};

/// One schedulability test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    /// One of ours, with the priorities as given.
    Given(Policy, Method),
    /// The same, with a search for GPU priorities.
    Assigned(Policy, Method),
    /// A baseline, and whether tasks spin.
    Baseline(Baseline, bool),
}

impl Test {
    /// Its name in tables and plots.
    pub fn name(self) -> String {
        match self {
            Self::Given(policy, method) => format!("{} {}", policy.name(), method.name()),
            Self::Assigned(policy, method) => Self::Given(policy, method).name() + " assign",
            Self::Baseline(baseline, spins) => {
                let name = ["mpcp", "fmlp+", "round-robin", "plain"][baseline as usize];
                format!("{name}-{}", if spins { "busy" } else { "suspend" })
            }
        }
    }

    fn accepts(self, system: &System<'_>) -> bool {
        match self {
            Self::Given(policy, Method::Safe) => {
                Safe::new(system, policy, None).accepts(&system.levels())
            }
            Self::Given(policy, method) => {
                Paper { system, policy, overlap: method == Method::PaperOverlap }
                    .accepts(&system.levels())
            }
            Self::Assigned(policy, method) => {
                assign::search(system, policy, method, &system.levels()).is_some()
            }
            Self::Baseline(baseline, spins) => {
                let responses = baseline.responses(system, spins);
                system.real_time.iter().all(|task| responses[*task].is_some())
            }
        }
    }
}

/// Which of `tests` accept `set`.
pub fn verdicts(set: &TaskSet, tests: &[Test]) -> Result<Vec<bool>, Invalid> {
    set.validate()?;
    let system = System::new(set);
    let verdict = |test: &Test| {
        system.fuel.refill();
        test.accepts(&system)
    };
    Ok(tests.iter().map(verdict).collect())
}

/// The parameter that a study varies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sweep {
    /// The number of tasks on each core.
    Tasks,
    /// The number of cores.
    Cores,
    /// The utilisation of each core.
    Utilisation,
    /// The share of tasks that use the GPU.
    GpuTasks,
    /// G / C
    GpuRatio,
    /// The share of best-effort tasks.
    BestEffort,
}

impl Sweep {
    /// The paper's six.
    pub const ALL: [Self; 6] = [
        Self::Tasks,
        Self::Cores,
        Self::Utilisation,
        Self::GpuTasks,
        Self::GpuRatio,
        Self::BestEffort,
    ];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        ["tasks", "cores", "utilisation", "gpu-tasks", "gpu-ratio", "best-effort"][self as usize]
    }

    /// The values that it takes.
    pub fn values(self) -> Vec<f64> {
        let (steps, per_unit) = match self {
            Self::Tasks | Self::Cores => (1..=8, 1.0),
            Self::Utilisation | Self::GpuTasks => (1..=10, 10.0),
            Self::GpuRatio => (1..=10, 5.0),
            Self::BestEffort => (0..=8, 10.0),
        };
        steps.map(|step| f64::from(step) / per_unit).collect()
    }

    fn set(self, parameters: &mut Parameters, value: f64) {
        match self {
            Self::Tasks => parameters.tasks_per_core = value as usize..=value as usize,
            Self::Cores => parameters.cores = value as usize,
            Self::Utilisation => parameters.utilisation = value..=value,
            Self::GpuTasks => parameters.gpu_tasks = value..=value,
            Self::GpuRatio => parameters.gpu_to_cpu = value..=value,
            Self::BestEffort => parameters.best_effort = value,
        }
    }
}

/// A question that the paper asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Study {
    /// How does preemption compare with locks and with the unmanaged driver?
    Compare,
    /// What do separate GPU priorities gain?
    Priorities,
    /// What does the overlap of CPU and GPU time gain?
    Overlap,
}

impl Study {
    /// The paper's three.
    pub const ALL: [Self; 3] = [Self::Compare, Self::Priorities, Self::Overlap];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        ["compare", "priorities", "overlap"][self as usize]
    }

    /// What to draw sets from, where `sweep` has `value`.
    pub fn parameters(self, sweep: Sweep, value: f64) -> Parameters {
        let mut parameters = Parameters::default();
        if self == Self::Overlap {
            parameters.cores = 2;
            parameters.tasks_per_core = 2..=4;
            parameters.favours_overlap = true;
        }
        sweep.set(&mut parameters, value);
        parameters
    }

    /// Who competes, with the safe bounds or with the paper's.
    pub fn tests(self, is_safe: bool) -> Vec<Test> {
        let or_safe = |method| if is_safe { Method::Safe } else { method };
        let basic = or_safe(Method::Paper);
        let best = or_safe(Method::PaperOverlap);
        match self {
            Self::Compare => {
                let ours = Policy::ALL.map(|policy| Test::Assigned(policy, best));
                let theirs = [Baseline::Mpcp, Baseline::Fmlp, Baseline::RoundRobin]
                    .map(|baseline| [false, true].map(|spins| Test::Baseline(baseline, spins)));
                [&ours, theirs.as_flattened()].concat()
            }
            Self::Priorities => Policy::ALL
                .map(|policy| [Test::Assigned(policy, basic), Test::Given(policy, basic)])
                .concat(),
            Self::Overlap => {
                let without = |policy: Policy| match is_safe {
                    true => Test::Baseline(Baseline::Plain, policy.spins()),
                    false => Test::Given(policy, basic),
                };
                let policies = [Policy::IoctlSuspend, Policy::IoctlBusy];
                policies.map(|policy| [Test::Given(policy, best), without(policy)]).concat()
            }
        }
    }
}
