//! The terms of a process's threads. The daemon makes them, and the interposer applies them.

use crate::ThreadPattern;
use std::time::Duration;

/// The name of the interposer's thread, which does not count toward the
/// process's GPU priority. A client that misuses it only lowers itself.
pub const WATCHER_NAME: &str = "gpuprio-watch";

/// The most `[[rule.thread]]` tables in one rule.
pub const MAX_THREAD_RULES: usize = 32;

/// How many different claims the work in flight of one process can have, on all of its GPUs.
pub const SLOTS: usize = Slots::BITS as usize;

/// Some of those slots, each as the bit of its index.
pub type Slots = u8;

/// The priorities that count for a process although they raise no floor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IdlePriorities {
    /// The highest among the work that only waits.
    pub waiting: Option<u8>,
    /// The lowest among the threads that launch.
    pub lowest: Option<u8>,
}

/// How urgent some work says that it is. `None` stands for what its process has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Claim {
    /// Its GPU priority.
    pub priority: Option<u8>,
    /// How long a segment of it may take.
    pub deadline: Option<Duration>,
}

/// What a thread's claim depends on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ThreadFacts {
    /// The name that the kernel has for it, padded with zeros.
    pub name: [u8; 16],
    /// Its real-time priority on the CPU, or zero.
    pub cpu_priority: u8,
    /// What it has passed to `gpuprioSetPriority`.
    pub asked: Option<u8>,
}

/// The terms of all threads of one process. They need no allocation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ThreadTerms {
    /// The priority of a thread that has no other.
    pub priority: u8,
    /// The most that a thread may ask for. `None` if what it asks for is ignored.
    pub ceiling: Option<u8>,
    /// A real-time thread launches at its CPU priority.
    pub per_thread: bool,
    /// The first that fits a thread's name wins. They end at the first `None`.
    pub rules: [Option<(ThreadPattern, Claim)>; MAX_THREAD_RULES],
}

impl ThreadTerms {
    fn rules(&self) -> impl Iterator<Item = &(ThreadPattern, Claim)> {
        self.rules.iter().map_while(Option::as_ref)
    }

    /// Whether a thread's name matters.
    pub fn has_rules(&self) -> bool {
        self.rules().next().is_some()
    }

    /// The priorities that the policy itself gives to one thread or another.
    pub fn given_priorities(&self) -> impl Iterator<Item = u8> {
        self.rules().filter_map(|(_, claim)| claim.priority).chain([self.priority])
    }

    /// What a thread gets that asks for `priority`, unless that is ignored.
    pub fn allow(&self, priority: u8) -> Option<u8> {
        self.ceiling.map(|ceiling| priority.min(ceiling))
    }

    /// The priority of work with this claim.
    pub fn priority_of(&self, claim: Claim) -> u8 {
        claim.priority.unwrap_or(self.priority)
    }

    /// The claim of the work that this thread launches.
    pub fn claim_of(&self, thread: &ThreadFacts) -> Claim {
        let name = thread.name.split(|byte| *byte == 0).next().unwrap_or_default();
        let rule = self.rules().find(|(pattern, _)| pattern.fits(name));
        let of_rule = rule.map(|(_, claim)| *claim).unwrap_or_default();
        let given = match of_rule.priority {
            None if self.per_thread && thread.cpu_priority > 0 => Some(thread.cpu_priority),
            of_rule => of_rule,
        };
        let priority = thread.asked.and_then(|asked| self.allow(asked)).or(given);
        Claim { priority: priority.filter(|priority| *priority != self.priority), ..of_rule }
    }
}
