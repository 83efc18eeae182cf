//! Which backend there is, what it promises, and why there is no better one.

use super::Check;
use super::gpus::RUN_SELFTEST;
use gpuprio_api::status::{Obstacle, Status};
use gpuprio_core::Backend;
use gpuprio_ioctl_sys::PATCH_REVISION;
use gpuprio_lab::machine::expects_nvgpu;

pub fn checks(status: &Status) -> Vec<Check> {
    let backend = status.backend;
    let mut checks = Vec::new();
    // The patch is not for the open kernel module.
    if backend != Backend::Nvidia && !status.passes_over(Backend::Nvidia) {
        checks.push(patch(status));
    }
    checks.extend(shortfall(status));
    checks.push(Check::ok("backend", format!("{backend} {}", backend.promise())));
    checks
}

fn patch(status: &Status) -> Check {
    match status.patch_revision {
        Some(0) => Check::warning(
            "patch",
            "the driver lacks gpuprio's patch",
            "For the full guarantee see docs/install.md#the-kernel-patch.",
        ),
        Some(..PATCH_REVISION) => Check::warning(
            "patch",
            "the driver has the first revision of the patch, which on R36 can leave \
             processes off the GPU",
            "Upgrade it: see docs/install.md#upgrading-the-patch.",
        ),
        Some(_) => Check::ok("patch", "the driver has the current revision"),
        None if status.backend == Backend::Nvgpu => Check::ok("patch", "the driver has it"),
        None => Check::ok("patch", "not probed, since the daemon does not use the driver"),
    }
}

/// Why a better backend is not in use, unless the patch's check says so.
fn shortfall(status: &Status) -> Option<Check> {
    let backend = status.backend;
    let cause = status.passed_over.last();
    if !backend.preempts() && expects_nvgpu() {
        let cause = cause.map_or("the policy names it", String::as_str);
        let finding = format!("{backend} cannot stop a kernel, and this GPU could: {cause}");
        let advice = "Mend that cause. With `backend = \"auto\"` the daemon then moves by itself.";
        return Some(Check::problem("backend", finding, advice));
    }
    if status.patch_revision == Some(0) {
        return None;
    }
    let advice = match status.passed_over_codes.last().map(|it| it.code) {
        _ if backend.preempts() => "The daemon moves to that backend by itself once it works.",
        Some(Obstacle::Unproven) => RUN_SELFTEST,
        _ => "Preload libgpuprio.so into every GPU user.",
    };
    Some(Check::warning("backend", cause?, advice))
}
