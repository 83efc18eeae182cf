//! The bursts that have begun and not ended. They are not kept in thread-local storage, which
//! every thread of the host would pay for.

use gpuprio_core::LaunchBurst;

/// Beyond so many, the oldest is lost. Its thread has probably ended.
const MOST_RUNS: usize = 256;

#[derive(Clone, Copy)]
pub struct OpenBurst {
    pub burst: LaunchBurst,
    /// Its CPU time when it first asked whether the work had ended.
    pub wait_start: Option<u64>,
}

/// Each with its thread, the one that was used last at the end.
#[derive(Default)]
pub struct OpenBursts(Vec<(u32, OpenBurst)>);

impl OpenBursts {
    pub fn take(&mut self, thread: u32) -> Option<OpenBurst> {
        let index = self.0.iter().rposition(|(owner, _)| *owner == thread)?;
        Some(self.0.remove(index).1)
    }

    pub fn put(&mut self, thread: u32, burst: OpenBurst) {
        if self.0.len() == MOST_RUNS {
            self.0.remove(0);
        }
        self.0.push((thread, burst));
    }
}
