//! Task sets that cannot be analysed, and why.

use crate::{Segment, Task, TaskSet};
use std::time::Duration;

/// The most tasks in a set.
pub const MAX_TASKS: usize = 512;
/// The most segments in a task.
pub const MAX_SEGMENTS: usize = 1024;
/// The most launches in a segment.
pub const MAX_LAUNCHES: u32 = 1_000_000;
/// The longest duration. Sums over one task then fit 64 bits of nanoseconds.
pub const MAX_TIME: Duration = Duration::from_secs(3600);

/// A task set that cannot be analysed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{fault}", task.as_ref().map_or(String::new(), |(_, name)| format!("task {name:?} ")))]
pub struct Invalid {
    /// The index and name of the task at fault, if it is one task's.
    pub task: Option<(usize, String)>,
    /// What is wrong, and what to do.
    pub fault: Fault,
}

/// What is wrong. A string is the name of an earlier task. Equal priorities and deadlines
/// beyond the period are valid, so nothing gives the three faults for those.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Fault {
    #[error("there must be from 1 to {MAX_TASKS} tasks")]
    TaskCount,
    #[error("the daemon's durations must be at most {MAX_TIME:?}, and its periods above zero")]
    Settings,
    #[error("`min_linger` exceeds `linger`, which is the policy's linger plus the watcher's delay")]
    Lingers,
    #[error("`rt_runtime` exceeds `rt_period`")]
    ParkingLimit,
    #[error("must have from 1 to {MAX_SEGMENTS} segments")]
    SegmentCount,
    #[error("has a duration over the limit of {MAX_TIME:?}")]
    TooLong,
    #[error("has a zero period: give the least time between two of its releases")]
    ZeroPeriod,
    #[error("has a zero deadline: leave `deadline` out to use the period")]
    ZeroDeadline,
    #[error(
        "has a deadline ({0:?}) beyond its period ({1:?}): the analysis needs each job done \
         before the next, so shorten the deadline"
    )]
    LateDeadline(Duration, Duration),
    #[error("has a GPU segment of zero length: write its `misc` as a CPU segment")]
    EmptyGpuSegment,
    #[error("has a segment whose `best` exceeds its worst case")]
    BestAboveWorst,
    #[error("must have from 1 to {MAX_LAUNCHES} launches in a segment")]
    Launches,
    #[error("has a budget that is zero or exceeds its period")]
    Budget,
    #[error(
        "is best effort on only one of CPU and GPU, so nothing bounds its waiting: make \
         `priority` and `gpu_priority` both 0, or both higher"
    )]
    HalfBestEffort,
    #[error("has the name of an earlier task: rename one")]
    SameName,
    #[error(
        "has a duplicate priority: {0:?} also has {1} on core {2}, so either may wait for the \
         other. Give one of them another priority or core, here and on the real system"
    )]
    SamePriority(String, u32, usize),
    #[error(
        "has a duplicate GPU priority: {0:?} also has {1}, so the driver would slice time \
         between them. Give one of them another `gpu_priority`, or let --assign choose"
    )]
    SameGpuPriority(String, u32),
    #[error(
        "and {0:?} share core {1}, but their GPU priorities invert their CPU priorities. That \
         can deadlock: one spins on the core that the GPU's holder needs. Order them alike, \
         or let --assign choose"
    )]
    Inversion(String, usize),
}

fn check_segment(segment: &Segment) -> Result<(), Fault> {
    let (time, best, misc) = match *segment {
        Segment::Cpu { time, best } => (time, best, Duration::ZERO),
        Segment::Gpu { time: Duration::ZERO, .. } => return Err(Fault::EmptyGpuSegment),
        Segment::Gpu { time, best, misc, launches: 1..=MAX_LAUNCHES } => (time, best, misc),
        Segment::Gpu { .. } => return Err(Fault::Launches),
    };
    require(time.max(misc) <= MAX_TIME, Fault::TooLong)?;
    require(best <= time, Fault::BestAboveWorst)
}

fn require(holds: bool, fault: Fault) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(fault) }
}

fn check_task(task: &Task, earlier: &[Task]) -> Result<(), Fault> {
    require(!task.period.is_zero(), Fault::ZeroPeriod)?;
    require(task.period <= MAX_TIME, Fault::TooLong)?;
    require(!task.deadline.is_zero(), Fault::ZeroDeadline)?;
    require(task.deadline <= MAX_TIME, Fault::TooLong)?;
    require((1..=MAX_SEGMENTS).contains(&task.segments.len()), Fault::SegmentCount)?;
    task.segments.iter().try_for_each(check_segment)?;
    if let Some(budget) = task.budget {
        require(budget.period <= MAX_TIME, Fault::TooLong)?;
        require(!budget.runtime.is_zero() && budget.runtime <= budget.period, Fault::Budget)?;
    }
    let is_alike = task.is_real_time() == (task.gpu_level() > 0);
    let needs_no_bound = task.always_busy || task.exempt;
    require(is_alike || needs_no_bound || !task.uses_gpu(), Fault::HalfBestEffort)?;
    require(earlier.iter().all(|other| other.name != task.name), Fault::SameName)
}

impl TaskSet {
    /// Checks that the set can be analysed and simulated. For any [`Self::flaw`], this gives
    /// [`Fault::Settings`].
    pub fn validate(&self) -> Result<(), Invalid> {
        self.validate_but_gpu_order()?;
        let users = self.tasks.iter().enumerate();
        let users: Vec<_> = users.filter(|(_, t)| t.has_deadline() && t.uses_gpu()).collect();
        for (count, (index, task)) in users.iter().enumerate() {
            let inverts = |other: &Task| {
                let order = task.gpu_level().cmp(&other.gpu_level());
                let is_reversed = order.reverse() == task.priority.cmp(&other.priority);
                task.cpu == other.cpu && order.is_ne() && is_reversed
            };
            if let Some((_, other)) = users[..count].iter().find(|(_, other)| inverts(other)) {
                return Err(self.blame(*index, Fault::Inversion(other.name.clone(), task.cpu)));
            }
        }
        Ok(())
    }

    /// Checks all but what an assignment of GPU priorities would replace.
    pub(crate) fn validate_but_gpu_order(&self) -> Result<(), Invalid> {
        self.check_settings().map_err(|fault| Invalid { task: None, fault })?;
        self.tasks.iter().enumerate().try_for_each(|(index, task)| {
            check_task(task, &self.tasks[..index]).map_err(|fault| self.blame(index, fault))
        })?;
        self.flaw().map_or(Ok(()), |_| Err(Invalid { task: None, fault: Fault::Settings }))
    }

    fn check_settings(&self) -> Result<(), Fault> {
        require((1..=MAX_TASKS).contains(&self.tasks.len()), Fault::TaskCount)?;
        let limit = self.parking_limit;
        let longest = self.epsilon.max(self.linger).max(self.poll_interval).max(limit.period);
        let shortest = self.poll_interval.min(limit.runtime);
        require(longest <= MAX_TIME && !shortest.is_zero(), Fault::Settings)?;
        require(self.min_linger.is_none_or(|least| least <= self.linger), Fault::Lingers)?;
        require(limit.runtime <= limit.period, Fault::ParkingLimit)
    }

    fn blame(&self, index: usize, fault: Fault) -> Invalid {
        Invalid { task: Some((index, self.tasks[index].name.clone())), fault }
    }
}
