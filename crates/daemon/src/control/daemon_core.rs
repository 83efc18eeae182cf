//! The core of the engines, the pollers and the watchers.

use gpuprio_linux::{Cores, ThreadId, pin_to};

pub struct DaemonCore {
    /// The policy's `cpu`.
    pub wanted: usize,
    pub current: usize,
}

impl DaemonCore {
    /// The engines are pinned by the first [`Self::keep`].
    pub fn new(wanted: usize) -> Self {
        Self { wanted, current: wanted }
    }

    /// Keeps the engines on the wanted core, or on another while that is missing,
    /// offline or outside the daemon's cpuset. Returns whether `current` has changed.
    pub fn keep(&mut self, engines: &[ThreadId]) -> bool {
        let is_on_wanted =
            |engine: &ThreadId| Cores::of(*engine) == Ok(Cores::from_iter([self.wanted]));
        if self.current == self.wanted && engines.iter().all(is_on_wanted) {
            return false;
        }
        let any = Cores::any();
        let mut candidates = [self.wanted, self.current].into_iter().chain(any.iter());
        let usable = candidates.find(|core| engines.iter().all(|it| pin_to(*it, *core).is_ok()));
        let before = self.current;
        self.current = usable.unwrap_or(before);
        self.current != before
    }
}
