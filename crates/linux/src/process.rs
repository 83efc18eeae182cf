//! One process, and its threads.

use crate::life::Life;
use crate::{Error, Result, Scheduling, Thread, ThreadId, ThreadState};
use gpuprio_core::Pid;
use gpuprio_policy::Identity;
use nix::errno::Errno;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::{fs, io};

/// One process. It never follows its pid to a later owner.
#[derive(Debug)]
pub struct Process {
    pid: Pid,
    life: Life,
}

/// The numbers among the names in a folder of procfs.
pub(crate) fn numbers_in(folder: &Path) -> io::Result<Vec<i32>> {
    let mut numbers = Vec::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        numbers.extend(name.to_str().and_then(|name| name.parse::<i32>().ok()));
    }
    Ok(numbers)
}

/// Every process that procfs lists.
pub fn all_pids() -> Result<Vec<Pid>> {
    let folder = Path::new("/proc");
    let numbers =
        numbers_in(folder).map_err(|cause| Error::Unreadable { path: folder.into(), cause })?;
    Ok(numbers.into_iter().map(Pid).collect())
}

impl Process {
    /// The process that has this id now.
    pub fn open(pid: Pid) -> Result<Self> {
        let process = Self { pid, life: Life::of(pid)? };
        process.require_alive()?;
        Ok(process)
    }

    /// The process that makes the call.
    pub fn current() -> Result<Self> {
        Self::open(Pid(std::process::id() as i32))
    }

    /// Its id.
    pub fn pid(&self) -> Pid {
        self.pid
    }

    /// Whether all of its threads have ended.
    pub fn has_ended(&self) -> bool {
        self.ends_within(0)
    }

    /// The same, but it waits for that.
    pub fn ends_within(&self, milliseconds: u16) -> bool {
        self.life.ends_within(milliseconds)
    }

    /// It becomes readable when the process ends. Some sandboxes have none.
    pub fn pidfd(&self) -> Option<BorrowedFd<'_>> {
        self.life.pidfd()
    }

    fn require_alive(&self) -> Result<()> {
        if self.has_ended() { Err(Error::ProcessEnded) } else { Ok(()) }
    }

    /// Calls `look` with the path of `name` in the folder of one of its threads.
    ///
    /// Nothing is looked up for a process or thread that is gone. The kernel then
    /// spins until a thread that is ending has cleared its entries, and if ours has
    /// preempted that thread, it spins for ever.
    pub(crate) fn look_up<T>(
        &self,
        thread: ThreadId,
        name: &str,
        look: impl FnOnce(&Path) -> io::Result<T>,
    ) -> Result<T> {
        self.require_alive()?;
        if Scheduling::of(thread) == Err(Errno::ESRCH) {
            return Err(Error::ThreadEnded);
        }
        let path = format!("/proc/{}/task/{thread}/{name}", self.pid);
        let result = look(Path::new(&path));
        // If it still lives, the pid has not changed hands in between.
        self.require_alive()?;
        result.map_err(|cause| Error::of_thread_file(path, cause))
    }

    /// One of its threads, which may have ended.
    pub fn thread(&self, id: ThreadId) -> Thread<'_> {
        Thread::new(self, id)
    }

    /// The thread with which it began. It can end before the others.
    pub fn main_thread(&self) -> Thread<'_> {
        self.thread(ThreadId::main_of(self.pid))
    }

    /// Its threads, oldest first.
    pub fn threads(&self) -> Result<Vec<Thread<'_>>> {
        let ids = self.look_up(ThreadId::main_of(self.pid), "..", numbers_in)?;
        Ok(ids.into_iter().map(|id| self.thread(ThreadId(id))).collect())
    }

    /// Its oldest thread that is not ending: only such a one shows the program,
    /// the descriptors and the control groups. May block.
    pub fn living_thread(&self) -> Result<Thread<'_>> {
        let is_living = |thread: &Thread<'_>| match thread.stat() {
            Ok(stat) => Ok(stat.state != ThreadState::Ending),
            Err(Error::ThreadEnded) => Ok(false),
            Err(other) => Err(other),
        };
        if is_living(&self.main_thread())? {
            return Ok(self.main_thread());
        }
        for thread in self.threads()? {
            if is_living(&thread)? {
                return Ok(thread);
            }
        }
        Err(Error::ThreadEnded)
    }

    /// What rules see of it now. May block.
    pub fn identity(&self) -> Result<Identity> {
        let thread = self.living_thread()?;
        let mut identity = thread.owner()?.with_program(thread.program()?);
        crate::ContainerFinder::default().complete(&mut identity)?;
        Ok(identity)
    }

    /// Sends it SIGKILL.
    pub fn kill(&self) -> nix::Result<()> {
        self.life.kill(self.pid)
    }
}
