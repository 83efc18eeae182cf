//! The paper's bounds and the baselines, and the safe bound beside them and under the hunt.

mod assign;
mod baselines;
mod counterexamples;
mod data;
mod extremes;
mod hunt;
mod paper;
#[path = "../../../analysis/tests/analysis/sets.rs"]
mod sets;
mod tightness;

use sets::{cpu, gpu, ms, safe_bounds, set};
