//! Which backend there is, what it promises, and why there is no better one.

use super::Check;
use super::gpus::RUN_SELFTEST;
use gpuprio_config::BackendChoice;
use gpuprio_daemon::Backend;
use gpuprio_ioctl_sys::PATCH_REVISION;
use gpuprio_lab::machine::expects_nvgpu;
use gpuprio_protocol::status::Status;

pub struct Facts {
    pub name: String,
    pub passed_over: Vec<String>,
    pub patch_revision: Option<u32>,
}

impl Facts {
    pub fn of(status: &Status) -> Self {
        Self {
            name: status.backend.clone(),
            passed_over: status.passed_over.clone(),
            patch_revision: status.patch_revision,
        }
    }

    /// What a daemon would pick.
    pub fn probed() -> Self {
        let probe = gpuprio_daemon::probe();
        Self {
            name: probe.backend.name().into(),
            passed_over: probe.passed_over,
            patch_revision: probe.patch_revision,
        }
    }

    /// Of a backend that this version does not know, no more is said than of the weakest.
    fn promise(&self) -> &'static str {
        let weakest = || Backend::named(BackendChoice::Gate.name());
        Backend::named(&self.name).or_else(weakest).map_or("", |backend| backend.promise)
    }

    pub fn checks(&self) -> Vec<Check> {
        let promise = Check::ok("backend", format!("{} {}", self.name, self.promise()));
        [(!self.has_open_module()).then(|| self.patch()), self.shortfall(), Some(promise)]
            .into_iter()
            .flatten()
            .collect()
    }

    /// The patch is for another driver.
    fn has_open_module(&self) -> bool {
        let name = BackendChoice::Nvidia.name();
        self.name == name || self.passed_over.iter().any(|why| why.starts_with(name))
    }

    fn patch(&self) -> Check {
        let uses_patch = Backend::named(&self.name).is_some_and(|backend| backend.uses_patch);
        match self.patch_revision {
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
            None if uses_patch => Check::ok("patch", "the driver has it"),
            None => Check::ok("patch", "not probed, since the daemon does not use the driver"),
        }
    }

    /// Why a better backend is not in use, unless the patch's check says so.
    fn shortfall(&self) -> Option<Check> {
        let preempts = Backend::named(&self.name).is_none_or(|backend| backend.preempts);
        let cause = self.passed_over.last();
        if !preempts && expects_nvgpu() {
            let cause = cause.map_or("the policy names it", String::as_str);
            let finding =
                format!("{} cannot stop a kernel, and this GPU could: {cause}", self.name);
            let advice =
                "Mend that cause. With `backend = \"auto\"` the daemon then moves by itself.";
            return Some(Check::problem("backend", finding, advice));
        }
        let advice = match preempts {
            false if cause.is_some_and(|cause| cause.contains("selftest")) => RUN_SELFTEST,
            true => "The daemon moves to that backend by itself once it works.",
            false => "Preload libgpuprio.so into every GPU user.",
        };
        let cause = cause.filter(|_| self.patch_revision != Some(0))?;
        Some(Check::warning("backend", cause, advice))
    }
}
