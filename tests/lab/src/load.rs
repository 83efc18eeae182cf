//! Task sets as real processes, under a lab's daemon.

use super::{Lab, Program, repository};
use std::path::Path;

impl Lab {
    /// Runs a task set of `tests/robots`, and waits until it has begun.
    pub fn robot(&self, name: &str) -> Program {
        self.load(&repository(&format!("tests/robots/{name}.toml")))
    }

    /// The same for any task set.
    pub fn load(&self, file: &Path) -> Program {
        let demo = Program::spawn(self.gpuprio("demo --load --seconds 120 --tasks").arg(file));
        self.await_status("the tasks run", |status| {
            status.processes.iter().any(|process| process.segments > 3 || process.over_budget)
        });
        demo
    }
}
