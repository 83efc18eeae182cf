//! Every term that the hunt can leave out of the safe bound.

use crate::Term;

macro_rules! any_terms {
    ($($(#[$doc:meta])* $term:ident $name:literal,)*) => {
        /// A [`Term`], or a further one that a report counts under one of those.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum AnyTerm {
            /// One that reports can name.
            Of(Term),
            $($(#[$doc])* $term,)*
        }

        impl AnyTerm {
            /// Every term.
            pub fn all() -> Vec<Self> {
                Term::ALL.iter().copied().map(Self::Of).chain([$(Self::$term),*]).collect()
            }

            /// Its name on the command line.
            pub fn name(self) -> &'static str {
                match self {
                    Self::Of(term) => term.name(),
                    $(Self::$term => $name,)*
                }
            }
        }
    };
}

any_terms! {
    /// A late release, which the next one follows closely.
    Jitter "jitter",
    /// The same, where the end of another task is the release.
    InheritedJitter "inherited-jitter",
    /// The task's own earlier jobs. Reported as `carry`.
    Backlog "backlog",
    /// The lingering and the updates of the tasks that it follows. Reported as `updates`.
    Predecessors "predecessors",
    /// The updates where a preemption splits launches that queue. Reported as `updates`.
    QueueSplits "queue-splits",
    /// What a lower thread of a process has queued. Reported as `gpu`.
    Siblings "siblings",
    /// The switches between processes of one GPU priority. Reported with their GPU time.
    Switches "switches",
    /// The work of exempt processes. Reported as `gpu` and `preemption`.
    Exempt "exempt",
    /// The work and the updates of always-busy tasks. Reported as any other task's.
    AlwaysBusy "always-busy",
    /// The CPU time of watchers and pollers. Reported as `daemon`.
    Watchers "watchers",
    /// The CPU time in which the daemon inspects processes. Reported as `daemon`.
    Upkeep "upkeep",
    /// The time in which Linux stops real-time threads. Reported as `preemption` by no task.
    LinuxLimit "linux-limit",
    /// The GPU is kept clear for periodic work. Reported as `holding` and `daemon`.
    Lead "lead",
}

impl From<Term> for AnyTerm {
    fn from(term: Term) -> Self {
        Self::Of(term)
    }
}
