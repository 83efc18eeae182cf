//! Whether a process that says it is busy cannot go on, and so would never say
//! that it has finished.

use super::threads::stat_if_alive;
use crate::workers::giving_way;
use gpuprio_linux::{Error, Process, Result, ThreadState};

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Halt {
    Stopped,
    Traced,
    Frozen,
    /// All of its threads wait in the kernel. The freezer of cgroup v1 looks like this.
    Blocked,
    Dying,
}

impl Halt {
    /// strace stops a thread all the time, and any thread waits in the kernel at
    /// times. So these count only when they are seen twice in a row.
    pub fn may_be_brief(self) -> bool {
        matches!(self, Self::Traced | Self::Blocked)
    }
}

/// One look at one process.
pub struct HaltCheck {
    /// It has used CPU time since the last look, so it is neither frozen nor blocked.
    pub has_run: bool,
}

fn all_are_blocked(process: &Process) -> Result<bool> {
    for thread in giving_way(process.threads()?) {
        let state = stat_if_alive(thread)?.map(|stat| stat.state);
        if !matches!(state, None | Some(ThreadState::Blocked | ThreadState::Ending)) {
            return Ok(false);
        }
    }
    Ok(true)
}

impl HaltCheck {
    pub fn run(self, process: &Process) -> Result<Option<Halt>> {
        let thread = match process.living_thread() {
            // Every thread is ending. Freeing memory and closing files can take seconds.
            Err(Error::ThreadEnded | Error::ProcessEnded) => return Ok(Some(Halt::Dying)),
            other => other?,
        };
        let stat = thread.stat()?;
        Ok(match stat.state {
            _ if stat.is_killed => Some(Halt::Dying),
            ThreadState::Stopped => Some(Halt::Stopped),
            ThreadState::Traced => Some(Halt::Traced),
            _ if self.has_run => None,
            ThreadState::Blocked => all_are_blocked(process)?.then_some(Halt::Blocked),
            ThreadState::Sleeping => thread.is_frozen()?.then_some(Halt::Frozen),
            ThreadState::Runnable | ThreadState::Ending => None,
        })
    }
}
