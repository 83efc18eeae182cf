//! The schedulability studies of Wang et al.: what is varied, and who competes.

use crate::{Baseline, Method, Parameters};
use gpuprio_analysis::equations::{Equations, System};
use gpuprio_analysis::{Invalid, TaskSet, Variant};
use std::fmt;
use strum::VariantArray;

/// One schedulability test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    /// One of ours, with the priorities as given.
    Given(Variant, Method),
    /// The same, with a search for GPU priorities.
    Assigned(Variant, Method),
    /// A baseline, and whether tasks spin.
    Baseline(Baseline, bool),
}

/// Its name in tables and plots.
impl fmt::Display for Test {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Given(variant, method) => write!(f, "{variant} {method}"),
            Self::Assigned(variant, method) => write!(f, "{variant} {method} assign"),
            Self::Baseline(baseline, true) => write!(f, "{baseline}-busy"),
            Self::Baseline(baseline, false) => write!(f, "{baseline}-suspend"),
        }
    }
}

impl Test {
    fn accepts(self, system: &System<'_>) -> bool {
        match self {
            Self::Given(variant, method) => method.accepts(system, variant),
            Self::Assigned(variant, method) => method.search(system, variant).is_some(),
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
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::IntoStaticStr, strum::VariantArray,
)]
#[strum(serialize_all = "kebab-case")]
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
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::IntoStaticStr, strum::VariantArray,
)]
#[strum(serialize_all = "kebab-case")]
pub enum Study {
    /// How does preemption compare with locks and with the unmanaged driver?
    Compare,
    /// What do separate GPU priorities gain?
    Priorities,
    /// What does the overlap of CPU and GPU time gain?
    Overlap,
}

impl Study {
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
                let ours = Variant::VARIANTS.iter().map(|variant| Test::Assigned(*variant, best));
                let theirs = [Baseline::Mpcp, Baseline::Fmlp, Baseline::RoundRobin]
                    .map(|baseline| [false, true].map(|spins| Test::Baseline(baseline, spins)));
                ours.chain(theirs.into_iter().flatten()).collect()
            }
            Self::Priorities => Variant::VARIANTS
                .iter()
                .flat_map(|&variant| [Test::Assigned(variant, basic), Test::Given(variant, basic)])
                .collect(),
            Self::Overlap => {
                let without = |variant: Variant| {
                    if is_safe {
                        Test::Baseline(Baseline::Plain, variant.spins())
                    } else {
                        Test::Given(variant, basic)
                    }
                };
                let variants = [Variant::IoctlSuspend, Variant::IoctlBusy];
                variants.map(|variant| [Test::Given(variant, best), without(variant)]).concat()
            }
        }
    }
}
