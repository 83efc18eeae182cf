//! The list of backends, and the choice among them.

use super::{Driver, Error, gate, nvgpu, nvgpu_stock, nvidia};
use gpuprio_config::BackendChoice;
use std::sync::Arc;

/// Best first. The last one always starts.
const BACKENDS: [&Backend; 4] =
    [&nvgpu::BACKEND, &nvgpu_stock::BACKEND, &nvidia::BACKEND, &gate::BACKEND];

type Start = fn(BackendChoice) -> Result<Arc<dyn Driver>, Error>;

/// One way to park a process, and what it can do.
#[derive(Debug)]
#[non_exhaustive]
pub struct Backend {
    /// Its name in a policy and in the status.
    pub name: &'static str,
    /// What it promises, as the rest of a sentence that begins with its name.
    pub promise: &'static str,
    /// It works through gpuprio's patch to the driver.
    pub uses_patch: bool,
    /// It stops a running kernel.
    pub preempts: bool,
    /// It knows and parks only programs that have the interposer.
    pub needs_interposer: bool,
    /// The analysis's bounds hold for it.
    pub has_bound: bool,
    /// `auto` takes it only where `gpuprio selftest` has passed.
    pub needs_selftest: bool,
    pub(crate) choice: BackendChoice,
    /// Whether it is for the kind of GPU that this machine seems to have.
    pub(super) is_candidate: fn() -> bool,
    /// It is told what the policy says.
    pub(super) start: Start,
    /// Undoes parking that outlives the daemon, and counts the contexts.
    pub(super) release: Option<fn() -> Result<usize, Error>>,
}

impl Backend {
    /// The backend that a daemon reports under this name.
    pub fn named(name: &str) -> Option<&'static Self> {
        BACKENDS.into_iter().find(|backend| backend.name == name)
    }
}

/// Why a backend is not in use.
#[derive(Debug, thiserror::Error)]
#[error("{} does not work: {cause}", backend.name)]
pub struct PassedOver {
    backend: &'static Backend,
    cause: Error,
}

/// The backend in use.
pub struct Choice {
    pub backend: &'static Backend,
    pub driver: Arc<dyn Driver>,
    /// The better ones that were tried.
    pub passed_over: Vec<PassedOver>,
    /// It only stands in for a backend that has been given up.
    is_stopgap: bool,
}

impl Choice {
    /// Whether there is no use in choosing again. A backend that holds the device knows by
    /// itself when a better one has become possible.
    pub fn is_final(&self) -> bool {
        let holds_device = self.driver.arrivals().is_some();
        holds_device || (self.passed_over.is_empty() && !self.is_stopgap)
    }
}

/// The backend that needs no driver, until the next choice.
pub fn last_resort() -> Choice {
    let choice = choose(BackendChoice::Gate).expect("the last backend always starts");
    Choice { is_stopgap: true, ..choice }
}

/// Starts the backend that is `wanted`, or the best that works.
pub fn choose(wanted: BackendChoice) -> Result<Choice, PassedOver> {
    let is_wanted = |backend: &&Backend| {
        backend.choice == wanted || (wanted == BackendChoice::Auto && (backend.is_candidate)())
    };
    let mut passed_over = Vec::new();
    for backend in BACKENDS.into_iter().filter(is_wanted) {
        match (backend.start)(wanted) {
            Ok(driver) => return Ok(Choice { backend, driver, passed_over, is_stopgap: false }),
            Err(cause) => passed_over.push(PassedOver { backend, cause }),
        }
    }
    Err(passed_over.pop().expect("every choice has a backend"))
}

/// Undoes what a daemon that has died may have left parked, with any backend.
/// Returns how many contexts may run again.
pub fn release_all() -> Result<usize, Error> {
    let releases = BACKENDS.into_iter().filter_map(|backend| backend.release);
    // One that fails must not keep the next from running.
    let results: Vec<_> = releases.map(|release| release()).collect();
    results.into_iter().sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backend_has_the_name_that_a_policy_gives_it() {
        for backend in BACKENDS {
            assert_eq!(Backend::named(backend.choice.name()).unwrap().choice, backend.choice);
        }
    }
}
