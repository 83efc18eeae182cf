//! Each GPU of NVIDIA's kernel module, and whether the self-test has passed on it.

use super::Check;
use gpuprio_api::status::{Gpu, Obstacle, Status};

pub const RUN_SELFTEST: &str =
    "Run `sudo gpuprio selftest`. Where it passes, the daemon moves to `nvidia` by itself.";

fn check(gpu: &Gpu) -> Check {
    let name = format!("{} at {}", gpu.uuid, gpu.pci);
    match &gpu.problem {
        None => Check::ok("gpu", name),
        Some(problem) => {
            let advice = match gpu.problem_code {
                Some(Obstacle::Unproven) => RUN_SELFTEST,
                _ => "Preload libgpuprio.so into every user of that GPU.",
            };
            Check::warning("gpu", format!("{name} has only the gate: {problem}"), advice)
        }
    }
}

pub fn checks(status: &Status) -> Vec<Check> {
    status.gpus.iter().map(check).collect()
}
