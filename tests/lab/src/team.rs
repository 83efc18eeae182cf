//! `tests/clients/team.c`, a process with several threads.

use super::{Lab, Program, compile, eventually, rule};
use gpuprio_emulator::record::Work;
use std::process::Command;

/// The text of one `[[rule.thread]]`.
pub fn thread_rule(name: &str, rest: &str) -> String {
    format!("[[rule.thread]]\nname = '{name}'\n{rest}\n")
}

/// Gives a team priority 10, and its threads named `urgent…` priority 80.
pub fn team_rule() -> String {
    rule("team", "name = 'team', user = 0", "priority = 10")
        + &thread_rule("urgent*", "priority = 80")
}

impl Lab {
    pub fn team_command(&self) -> Command {
        self.client(&compile(self, "team", "team", &["-lcuda"]), Some("libgpuprio.so"))
    }

    pub fn team(&self) -> Program {
        self.enrol(&mut self.team_command(), true)
    }

    /// The client's first kernel of this many milliseconds, once it is in the record.
    #[track_caller]
    pub fn kernel_of_length(&self, client: &Program, milliseconds: u64) -> Work {
        let fits = |kernel: &Work| kernel.length == milliseconds * 1_000_000;
        eventually("the kernel ends", || self.kernels(client).into_iter().find(fits))
    }
}
