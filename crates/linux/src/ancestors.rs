//! The processes that have started a process, as long as they are its own user's.

use crate::{Owner, Process, Program, Result};
use gpuprio_policy::Identity;

/// The most generations that are looked at.
const MOST_ANCESTORS: usize = 32;

/// A parent, or an ancestor of that.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ancestor {
    /// Its user, groups and control group.
    pub owner: Owner,
    /// Its path and arguments.
    pub program: Program,
}

impl Ancestor {
    /// All that rules see of it.
    pub fn identity(&self) -> Identity {
        self.owner.clone().with_program(self.program.clone())
    }
}

impl Process {
    /// What `look` finds of the parent. `None` if that has ended, or if either process has
    /// a real or an effective user that the other has not. May block.
    pub(crate) fn look_at_parent<T>(
        &self,
        look: impl FnOnce(Process) -> Result<T>,
    ) -> Result<Option<T>> {
        let pid = self.main_thread().stat()?.parent;
        let user = self.living_thread()?.sole_user()?;
        let attempt = || {
            let parent = Process::open(pid)?;
            // The id may have passed to another process in between.
            let is_parent = self.main_thread().stat()?.parent == pid;
            let is_kin =
                is_parent && user.is_some() && parent.living_thread()?.sole_user()? == user;
            is_kin.then(|| look(parent)).transpose()
        };
        match attempt() {
            Err(error) if error.is_gone() || error.is_denied() => Ok(None),
            other => other,
        }
    }

    /// Its parent, and that one's and so on, up to the first of another user. May block.
    pub fn ancestors(&self) -> Result<Vec<Ancestor>> {
        let describe = |parent: Process| {
            let thread = parent.living_thread()?;
            let ancestor = Ancestor { owner: thread.owner()?, program: thread.program()? };
            Ok((ancestor, parent))
        };
        let mut ancestors = Vec::new();
        let mut next = self.look_at_parent(describe)?;
        while let Some((ancestor, process)) = next
            && ancestors.len() < MOST_ANCESTORS
        {
            ancestors.push(ancestor);
            next = match process.look_at_parent(describe) {
                Err(error) if error.is_gone() => None,
                other => other?,
            };
        }
        Ok(ancestors)
    }
}
