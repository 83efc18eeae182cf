//! A thread's `stat` and `schedstat`, read without allocating.

use crate::{Class, Error, Result};
use gpuprio_core::{Pid, Priority};
use std::borrow::Cow;
use std::fs::File;
use std::os::unix::fs::FileExt;

/// The kernel's own threads have the longest names.
const LONGEST_NAME: usize = 64;
/// The numbers that proc_pid_stat(5) gives the fields.
mod field {
    pub const PARENT: usize = 4;
    pub const FLAGS: usize = 9;
    pub const THREADS: usize = 20;
    pub const START_TIME: usize = 22;
    pub const START_CODE: usize = 26;
    pub const START_STACK: usize = 28;
    pub const PENDING_SIGNALS: usize = 31;
    pub const CORE: usize = 39;
    pub const PRIORITY: usize = 40;
    pub const POLICY: usize = 41;
}
/// The kernel's `PF_EXITING`.
const EXITING: u64 = 0x4;
/// The kernel's `PF_DUMPCORE` and `PF_SIGNALED`.
const KILLED: u64 = 0x200 | 0x400;
const SIGKILL_PENDING: u64 = 1 << (libc::SIGKILL - 1);

/// What a thread is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ThreadState {
    /// It runs, or waits for a core.
    Runnable,
    /// It sleeps, and a signal would wake it.
    Sleeping,
    /// It waits in the kernel, and cannot be interrupted.
    Blocked,
    /// A signal has stopped it.
    Stopped,
    /// A debugger or a tracer has stopped it.
    Traced,
    /// It has ended, or is cleaning up in the kernel.
    Ending,
}

/// One reading of a thread's `stat`.
#[derive(Clone, Copy, Debug)]
pub struct Stat {
    name: [u8; LONGEST_NAME],
    name_length: usize,
    /// What it is doing.
    pub state: ThreadState,
    /// A fatal signal has hit its process, which may still be dumping core.
    pub is_killed: bool,
    /// Its process's parent.
    pub parent: Pid,
    /// How many threads its process has.
    pub threads: usize,
    /// When it began, in ticks since the boot.
    pub start_time: u64,
    /// The core on which it last ran.
    pub core: usize,
    /// Its kind of scheduling policy.
    pub class: Class,
    /// Its priority under SCHED_FIFO or SCHED_RR, and otherwise zero.
    pub priority: Priority,
    /// Where its program's code and stack begin.
    pub(crate) layout: [u64; 2],
}

impl Stat {
    /// The name may hold any byte, so it ends at the last parenthesis.
    fn parse(line: &[u8]) -> Option<Self> {
        let name_start = line.iter().position(|byte| *byte == b'(')? + 1;
        let name_end = line.iter().rposition(|byte| *byte == b')')?;
        let whole_name = line.get(name_start..name_end)?;
        let name_length = whole_name.len().min(LONGEST_NAME);
        let mut name = [0; LONGEST_NAME];
        name[..name_length].copy_from_slice(&whole_name[..name_length]);

        let mut words = std::str::from_utf8(line.get(name_end + 2..)?).ok()?.split(' ');
        let letter = words.next()?;
        let mut fields = [""; field::POLICY + 1];
        for slot in &mut fields[field::PARENT..] {
            *slot = words.next()?;
        }
        let number = |index: usize| fields[index].parse::<u64>().ok();
        let flags = number(field::FLAGS)?;
        let state = match letter {
            _ if flags & EXITING != 0 => ThreadState::Ending,
            "Z" | "X" => ThreadState::Ending,
            "R" => ThreadState::Runnable,
            "D" => ThreadState::Blocked,
            "T" => ThreadState::Stopped,
            "t" => ThreadState::Traced,
            _ => ThreadState::Sleeping,
        };
        let pending_signals = number(field::PENDING_SIGNALS)?;
        Some(Self {
            name,
            name_length,
            state,
            is_killed: flags & KILLED != 0 || pending_signals & SIGKILL_PENDING != 0,
            parent: Pid(number(field::PARENT)? as i32),
            threads: number(field::THREADS)? as usize,
            start_time: number(field::START_TIME)?,
            core: number(field::CORE)? as usize,
            class: Class::of_policy(number(field::POLICY)? as u32),
            priority: Priority::saturating(number(field::PRIORITY)?),
            layout: [number(field::START_CODE)?, number(field::START_STACK)?],
        })
    }

    /// The short name that procfs shows to everybody.
    pub fn name(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(self.name_bytes())
    }

    /// The same, as the kernel has it.
    pub fn name_bytes(&self) -> &[u8] {
        &self.name[..self.name_length]
    }

    /// Whether its name is exactly this.
    pub fn is_named(&self, name: &str) -> bool {
        self.name_bytes() == name.as_bytes()
    }

    /// Whether it runs, or waits for a core.
    pub fn is_runnable(&self) -> bool {
        self.state == ThreadState::Runnable
    }
}

fn reread<T>(file: &File, name: &'static str, parse: fn(&[u8]) -> Option<T>) -> Result<T> {
    let mut line = [0; 1024];
    let length = file.read_at(&mut line, 0).map_err(|cause| Error::of_thread_file(name, cause))?;
    parse(&line[..length]).ok_or(Error::Malformed(name))
}

/// A thread's `stat`, kept open. It never follows a reused id.
#[derive(Debug)]
pub struct StatFile(pub(crate) File);

impl StatFile {
    /// May block.
    pub fn read(&self) -> Result<Stat> {
        reread(&self.0, "stat", Stat::parse)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(name_and_state: &[u8], flags: u64) -> Stat {
        let rest = format!(
            " 1 7 7 0 -1 {flags} 90 0 0 0 0 0 0 0 -71 0 3 0 555 6 7 8 4096 9 8192 \
             0 0 0 0 0 0 0 0 0 17 5 70 1 0 0\n"
        );
        Stat::parse(&[b"7 ", name_and_state, rest.as_bytes()].concat()).unwrap()
    }

    #[test]
    fn each_field_is_found() {
        let stat = parse(b"(camera) R", 0x40_0000);
        assert!(stat.is_named("camera") && stat.is_runnable() && !stat.is_killed);
        assert_eq!(stat.parent, Pid(1));
        assert_eq!(stat.threads, 3);
        assert_eq!(stat.start_time, 555);
        assert_eq!(stat.layout, [4096, 8192]);
        assert_eq!(stat.core, 5);
        assert_eq!(stat.class, Class::FixedPriority);
        assert_eq!(stat.priority.get(), 70);
    }

    #[test]
    fn a_name_cannot_pass_for_a_state() {
        let stat = parse(b"(a) R \xff\n) S", 0);
        assert_eq!(stat.state, ThreadState::Sleeping);
        assert_eq!(stat.name(), "a) R \u{fffd}\n");
    }

    #[test]
    fn a_thread_that_runs_only_to_die_is_told_from_one_that_works() {
        assert_eq!(parse(b"(a) R", EXITING).state, ThreadState::Ending);
        assert!(parse(b"(a) R", 0x200).is_killed);
    }
}
