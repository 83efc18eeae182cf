//! The core of the engine, the pollers and the watchers.

use gpuprio_linux::{Cores, ThreadId, pin_to};

pub struct DaemonCore {
    engine: ThreadId,
    /// The policy's `cpu`.
    pub wanted: usize,
    pub current: usize,
}

impl DaemonCore {
    /// The engine is pinned by the first [`Self::keep`].
    pub fn new(engine: ThreadId, wanted: usize) -> Self {
        Self { engine, wanted, current: wanted }
    }

    /// Keeps the engine on the wanted core, or on another while that is missing,
    /// offline or outside the daemon's cpuset. Returns whether `current` has changed.
    pub fn keep(&mut self) -> bool {
        if self.current == self.wanted
            && Cores::of(self.engine) == Ok(Cores::from_iter([self.wanted]))
        {
            return false;
        }
        let any = Cores::any();
        let mut candidates = [self.wanted, self.current].into_iter().chain(any.iter());
        let usable = candidates.find(|core| pin_to(self.engine, *core).is_ok());
        let before = self.current;
        self.current = usable.unwrap_or(before);
        self.current != before
    }
}
