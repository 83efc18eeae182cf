//! A thread's scheduling class, with all that is needed to put it back.

use crate::ThreadId;
use crate::sys::{self, Attributes};
use gpuprio_core::Priority;
use nix::sys::resource::{Resource, getrlimit};
use serde::{Deserialize, Serialize};
use std::io;
use std::sync::mpsc;

const RESET_ON_FORK: u64 = libc::SCHED_FLAG_RESET_ON_FORK as u64;

/// The kinds of Linux's scheduling policies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// SCHED_OTHER, and all others that are not real-time.
    Normal,
    /// SCHED_FIFO or SCHED_RR.
    FixedPriority,
    /// SCHED_DEADLINE, which runs before any fixed priority.
    Deadline,
}

impl Class {
    pub(crate) fn of_policy(policy: u32) -> Self {
        match policy as i32 {
            libc::SCHED_FIFO | libc::SCHED_RR => Self::FixedPriority,
            libc::SCHED_DEADLINE => Self::Deadline,
            _ => Self::Normal,
        }
    }

    /// Whether it runs before every normal thread.
    pub fn is_real_time(self) -> bool {
        self != Self::Normal
    }
}

/// How Linux schedules one thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scheduling(Attributes);

impl Scheduling {
    /// What a thread has if nobody has changed anything.
    pub const NORMAL: Self = Self(Attributes::ZERO);

    /// SCHED_FIFO. What such a thread starts inherits it.
    pub fn fifo(priority: u8) -> Self {
        let policy = libc::SCHED_FIFO as u32;
        Self(Attributes { policy, priority: priority.into(), ..Attributes::ZERO })
    }

    /// SCHED_IDLE, which runs only where nothing else wants to.
    pub fn idle() -> Self {
        Self(Attributes { policy: libc::SCHED_IDLE as u32, ..Attributes::ZERO })
    }

    /// This class, but the threads and processes that it starts are normal ones.
    #[must_use]
    pub fn not_inherited(self) -> Self {
        Self(Attributes { flags: self.0.flags | RESET_ON_FORK, ..self.0 })
    }

    /// Fails with `ESRCH` if there is no such thread.
    pub fn of(thread: ThreadId) -> nix::Result<Self> {
        let mut attributes = sys::get_attributes(thread)?;
        if Class::of_policy(attributes.policy) != Class::Deadline {
            // New kernels report their default time slice here. Written back, it would stick.
            attributes.runtime = 0;
        }
        Ok(Self(attributes))
    }

    /// Schedules `thread` like this from now on.
    pub fn apply(self, thread: ThreadId) -> nix::Result<()> {
        sys::set_attributes(thread, self.0)
    }

    /// Its kind of policy.
    pub fn class(self) -> Class {
        Class::of_policy(self.0.policy)
    }

    /// Its priority under SCHED_FIFO or SCHED_RR. It is zero in any other class.
    pub fn priority(self) -> Priority {
        Priority::saturating(self.0.priority.into())
    }

    /// Whether the threads and processes that it starts are scheduled as it is.
    pub fn is_inherited(self) -> bool {
        self.0.flags & RESET_ON_FORK == 0 && self.class() != Class::Deadline
    }
}

/// The real-time priority that `RLIMIT_RTPRIO` allows this process.
pub fn real_time_limit() -> Priority {
    let limit = getrlimit(Resource::RLIMIT_RTPRIO).map_or(0, |(soft, _)| soft);
    Priority::saturating(limit)
}

/// Runs `thread` under SCHED_FIFO, this far below the top priority that it may
/// have. What it starts does not inherit that. Returns whether it was allowed.
pub fn run_near_top(thread: ThreadId, below: u8) -> bool {
    let try_under = |top: Priority| {
        let fifo = Scheduling::fifo(top.get().saturating_sub(below));
        fifo.not_inherited().apply(thread).is_ok()
    };
    if try_under(Priority::MAX) || try_under(real_time_limit()) {
        return true;
    }
    if thread == ThreadId::CALLER {
        // The timers of a normal thread would otherwise be 50 µs late.
        let _ = nix::sys::prctl::set_timerslack(1);
    }
    false
}

/// Starts a thread as [`run_near_top`] would schedule it. The caller raises it,
/// since on cores that are all busy it would get no turn to do so itself.
pub fn spawn_near_top(
    name: &str,
    below: u8,
    work: impl FnOnce() + Send + 'static,
) -> io::Result<()> {
    let (raised, is_raised) = mpsc::channel();
    let thread = std::thread::Builder::new().name(name.into()).spawn(move || {
        if is_raised.recv() == Ok(false) {
            let _ = nix::sys::prctl::set_timerslack(1);
        }
        work();
    })?;
    let try_under = |top: Priority| sys::set_fifo_of(&thread, top.get().saturating_sub(below));
    let _ = raised.send(try_under(Priority::MAX) || try_under(real_time_limit()));
    Ok(())
}
