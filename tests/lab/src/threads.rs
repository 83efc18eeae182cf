//! How the kernel schedules a thread.

use super::succeed;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use std::process::Command;

/// All that a rule can change, or spoil.
#[derive(Clone, Debug, PartialEq)]
pub struct Placement {
    /// As `chrt` names it, with its flags.
    pub class: String,
    pub priority: u8,
    /// Runtime, deadline and period under SCHED_DEADLINE.
    pub reservation: Option<String>,
    pub nice: i64,
    pub cores: Vec<usize>,
}

impl Placement {
    pub fn of(thread: i32) -> Self {
        let report =
            succeed(Command::new("chrt").arg("--pid").arg(thread.to_string()).env("LC_ALL", "C"));
        let value = |label: &str| {
            report.lines().find_map(|line| Some(line.split_once(label)?.1.to_owned()))
        };
        Self {
            class: value("policy: ").unwrap(),
            priority: value("priority: ").unwrap().parse().unwrap(),
            reservation: value("period parameters: "),
            nice: procfs::process::Process::new(thread).unwrap().stat().unwrap().nice,
            cores: cores_of(thread),
        }
    }
}

/// The cores on which a thread may run. 0 is the caller.
pub fn cores_of(thread: i32) -> Vec<usize> {
    let set = sched_getaffinity(Pid::from_raw(thread)).unwrap();
    (0..CpuSet::count()).filter(|core| set.is_set(*core) == Ok(true)).collect()
}
