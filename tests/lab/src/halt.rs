//! The ways in which a process can be kept from going on.

use super::{Cgroups, HangingFile, Hierarchy, Lab, Program};
use nix::sys::ptrace;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::io::Write;

const FREEZER: Hierarchy = Hierarchy::Controller("freezer");

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Halt {
    Stop,
    Trace,
    Freeze,
    /// With the freezer of cgroup version 1.
    FreezeV1,
    /// It crashes, and its core dump hangs.
    DumpCore,
    /// It exits, and the close of one of its files hangs.
    ExitSlowly,
    /// It is killed inside a call that no signal ends.
    KillWhileBlocked,
}

impl Halt {
    pub const DEATHS: [Self; 3] = [Self::DumpCore, Self::ExitSlowly, Self::KillWhileBlocked];

    /// The freezers that this kernel has.
    pub fn freezers(lab: &Lab) -> Vec<Self> {
        let Err(error) = Cgroups::try_mount(lab, FREEZER) else {
            return vec![Self::Freeze, Self::FreezeV1];
        };
        let notice = format!("the freezer of cgroup v1 is not tested: {error}\n");
        // Unlike `eprintln!`, this is shown when the test passes.
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
        vec![Self::Freeze]
    }

    /// What the status calls it.
    pub fn word(self) -> &'static str {
        match self {
            Self::Stop => "stopped",
            Self::Trace => "traced",
            Self::Freeze => "frozen",
            Self::FreezeV1 => "blocked",
            Self::DumpCore | Self::ExitSlowly | Self::KillWhileBlocked => "dying",
        }
    }
}

/// Halts one puppet. Dropping it lets that go on, or finish dying, so it must be dropped first.
pub struct Halter {
    halt: Halt,
    pid: Pid,
    cgroups: Option<Cgroups>,
    file: Option<HangingFile>,
}

impl Halter {
    /// Does the slow part, and leaves the puppet running.
    pub fn prepare(lab: &Lab, halt: Halt, puppet: &mut Program) -> Self {
        let mut halter = Self { halt, pid: Pid::from_raw(puppet.pid), cgroups: None, file: None };
        match halt {
            Halt::Stop | Halt::Trace => {}
            Halt::Freeze | Halt::FreezeV1 => {
                let hierarchy = if halt == Halt::Freeze { Hierarchy::Unified } else { FREEZER };
                let mut cgroups = Cgroups::mount(lab, hierarchy);
                cgroups.add(&halter.group(), puppet);
                halter.cgroups = Some(cgroups);
            }
            Halt::DumpCore | Halt::ExitSlowly | Halt::KillWhileBlocked => {
                let file = HangingFile::mount(lab);
                puppet.obey(&format!("open :{}", file.path()));
                halter.file = Some(file);
            }
        }
        halter
    }

    pub fn halt(&self, puppet: &mut Program) {
        match self.halt {
            Halt::Stop => puppet.signal(Signal::SIGSTOP),
            Halt::Trace => {
                ptrace::attach(self.pid).unwrap();
                nix::sys::wait::waitpid(self.pid, None).unwrap();
            }
            Halt::Freeze => self.write("cgroup.freeze", "1"),
            Halt::FreezeV1 => self.write("freezer.state", "FROZEN"),
            Halt::DumpCore => self.hang_in(puppet, "dump-core"),
            Halt::ExitSlowly => self.hang_in(puppet, "exit-at-once"),
            Halt::KillWhileBlocked => {
                self.hang_in(puppet, "close");
                puppet.signal(Signal::SIGKILL);
            }
        }
    }

    fn group(&self) -> String {
        format!("gpuprio-frozen-{}", self.pid)
    }

    fn write(&self, file: &str, value: &str) {
        self.cgroups.as_ref().unwrap().write(&self.group(), file, value);
    }

    fn hang_in(&self, puppet: &mut Program, line: &str) {
        puppet.send(line);
        self.file.as_ref().unwrap().await_hang();
    }
}

impl Drop for Halter {
    fn drop(&mut self) {
        match self.halt {
            Halt::Stop => _ = kill(self.pid, Signal::SIGCONT),
            Halt::Trace => _ = ptrace::detach(self.pid, None),
            Halt::Freeze => self.write("cgroup.freeze", "0"),
            Halt::FreezeV1 => self.write("freezer.state", "THAWED"),
            Halt::DumpCore | Halt::ExitSlowly | Halt::KillWhileBlocked => {}
        }
    }
}
