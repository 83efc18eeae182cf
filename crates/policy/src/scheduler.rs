//! The floor rule. Every answer is derived from the current state, so no
//! order of events can leave a stale one.

use crate::budget::Account;
use crate::throttle::Throttles;
use crate::{Budget, Pid, Priority, Time};
use std::time::Duration;

/// How one process is scheduled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// Its GPU priority.
    pub priority: Priority,
    /// An exempt process is never parked and never raises the floor.
    pub exempt: bool,
    /// How long it still counts as busy after its work has ended.
    pub linger: Duration,
    /// How long it may hold the GPU before it drops to best effort.
    pub budget: Option<Budget>,
}

/// Something that happens to one process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// It becomes known, or its terms change.
    Admit(Terms),
    /// It has GPU work.
    Busy,
    /// Its work ended. It lingers from then on.
    Idle {
        /// When the work ended. A time in the future means now.
        since: Time,
    },
    /// It stops being busy at once, without lingering.
    Release,
    /// It is gone.
    Leave,
}

/// Where a known process stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing {
    /// The process.
    pub pid: Pid,
    /// It has work, or lingers.
    pub busy: bool,
    /// It is kept off the runlist.
    pub parked: bool,
    /// It has used its budget, and is best effort until the next period.
    pub over_budget: bool,
}

/// The scheduler knows as many processes as it has room for.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the scheduler's table of processes is full")]
pub struct Full;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Activity {
    Idle,
    Busy,
    LingersUntil(Time),
}

#[derive(Clone, Debug)]
struct Process {
    pid: Pid,
    terms: Terms,
    activity: Activity,
    account: Account,
}

impl Process {
    /// Its priority for now.
    fn priority(&self, throttles: &Throttles) -> Priority {
        if self.account.is_spent() || throttles.is_throttled(self.terms.priority) {
            Priority::BEST_EFFORT
        } else {
            self.terms.priority
        }
    }

    /// The floor that this process alone would set.
    fn claim(&self, throttles: &Throttles) -> Priority {
        if self.activity == Activity::Idle || self.terms.exempt {
            Priority::BEST_EFFORT
        } else {
            self.priority(throttles)
        }
    }

    /// Time changes nothing for it, and it changes nothing for the others.
    fn is_dormant(&self) -> bool {
        self.activity == Activity::Idle && !self.account.is_running()
    }

    fn holds(&self, floor: Priority, throttles: &Throttles) -> bool {
        floor.is_real_time() && self.claim(throttles) == floor
    }

    fn linger_end(&self) -> Option<Time> {
        match self.activity {
            Activity::LingersUntil(end) => Some(end),
            Activity::Idle | Activity::Busy => None,
        }
    }
}

/// The state of all GPU users. It allocates only in [`Scheduler::new`].
#[derive(Debug)]
pub struct Scheduler {
    /// Sorted by pid.
    processes: Vec<Process>,
    /// The indices of those that are not dormant, so that idle ones cost no time.
    lively: Vec<usize>,
    capacity: usize,
    throttles: Throttles,
    now: Time,
}

impl Scheduler {
    /// A scheduler for `capacity` processes. Once the floor has been at a priority
    /// or above for the runtime of `parking_limit`, that priority is best effort
    /// until the floor has been below it for the rest of a period.
    pub fn new(capacity: usize, parking_limit: Option<Budget>) -> Self {
        Self {
            processes: Vec::with_capacity(capacity),
            lively: Vec::with_capacity(capacity),
            capacity,
            throttles: Throttles::new(parking_limit),
            now: Time::ZERO,
        }
    }

    fn lively(&self) -> impl Iterator<Item = &Process> {
        self.lively.iter().map(|index| &self.processes[*index])
    }

    /// Changes the limit on parking. Setting the same one again refunds nothing.
    pub fn set_parking_limit(&mut self, limit: Option<Budget>) {
        self.throttles.set_limit(limit);
    }

    /// Moves to `now` and applies `event`. Only `Admit` makes a process known;
    /// other events of an unknown one are ignored, since it is best effort.
    pub fn apply(&mut self, now: Time, pid: Pid, event: Event) -> Result<(), Full> {
        self.advance(now);
        let index = match (self.processes.binary_search_by_key(&pid, |p| p.pid), event) {
            (Ok(index), _) => index,
            (Err(_), Event::Admit(_)) if self.processes.len() == self.capacity => return Err(Full),
            (Err(index), Event::Admit(terms)) => {
                let process =
                    Process { pid, terms, activity: Activity::Idle, account: Account::default() };
                self.processes.insert(index, process);
                index
            }
            (Err(_), _) => return Ok(()),
        };
        let process = &mut self.processes[index];
        match event {
            Event::Admit(terms) => {
                process.terms = terms;
                process.account.set_limit(terms.budget);
            }
            Event::Busy => process.activity = Activity::Busy,
            Event::Idle { since } if process.activity == Activity::Busy => {
                let end = since.min(self.now).saturating_add(process.terms.linger);
                process.activity =
                    if end > self.now { Activity::LingersUntil(end) } else { Activity::Idle };
            }
            Event::Idle { .. } => {}
            Event::Release => process.activity = Activity::Idle,
            Event::Leave => drop(self.processes.remove(index)),
        }
        if matches!(event, Event::Admit(_) | Event::Leave) {
            self.lively.clear();
            self.lively
                .extend((0..self.processes.len()).filter(|i| !self.processes[*i].is_dormant()));
        } else if !self.lively.contains(&index) {
            self.lively.push(index);
        }
        Ok(())
    }

    /// Lets time pass. The result does not depend on the size of the steps.
    pub fn advance(&mut self, now: Time) {
        while self.now < now {
            let to = self.next_deadline().map_or(now, |deadline| deadline.min(now));
            let floor = self.floor();
            self.lively.retain(|index| {
                let process = &mut self.processes[*index];
                process.account.pass(self.now, to, process.holds(floor, &self.throttles));
                if process.linger_end().is_some_and(|end| end <= to) {
                    process.activity = Activity::Idle;
                }
                !process.is_dormant()
            });
            self.throttles.pass(self.now, to, floor);
            self.now = to;
        }
    }

    /// The next time at which the answers can change without an event.
    pub fn next_deadline(&self) -> Option<Time> {
        let floor = self.floor();
        let of_processes = self.lively().flat_map(|p| {
            [p.linger_end(), p.account.next_change(self.now, p.holds(floor, &self.throttles))]
        });
        let of_throttles = self.throttles.next_change(self.now, floor);
        of_processes.chain([of_throttles]).flatten().min()
    }

    /// Everybody below this priority is parked. While it is real-time, that
    /// includes every process that the scheduler does not know.
    pub fn floor(&self) -> Priority {
        self.lively().map(|p| p.claim(&self.throttles)).max().unwrap_or_default()
    }

    /// Whether the priority of any known process has used up the limit on parking.
    pub fn is_throttled(&self) -> bool {
        self.processes.iter().any(|p| !p.terms.exempt && self.is_throttled_at(p.terms.priority))
    }

    /// Whether `priority` has used up the limit on parking, and is best effort for now.
    pub fn is_throttled_at(&self, priority: Priority) -> bool {
        self.throttles.is_throttled(priority)
    }

    /// When `pid` stops lingering, if it lingers.
    pub fn linger_end(&self, pid: Pid) -> Option<Time> {
        let index = self.processes.binary_search_by_key(&pid, |p| p.pid).ok()?;
        self.processes[index].linger_end()
    }

    /// How much of its budget `pid` has used in this period.
    pub fn budget_used(&self, pid: Pid) -> Duration {
        let index = self.processes.binary_search_by_key(&pid, |p| p.pid);
        index.map_or(Duration::ZERO, |index| self.processes[index].account.used())
    }

    /// Every known process, in order of pid.
    pub fn standings(&self) -> impl Iterator<Item = Standing> {
        let floor = self.floor();
        self.processes.iter().map(move |p| Standing {
            pid: p.pid,
            busy: p.activity != Activity::Idle,
            parked: p.priority(&self.throttles) < floor && !p.terms.exempt,
            over_budget: p.account.is_spent(),
        })
    }
}
