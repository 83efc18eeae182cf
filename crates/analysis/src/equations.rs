//! What a set of equations for the bounds must answer, and the parts to build one from.

pub use crate::audsley::audsley;
pub use crate::demand::Demand;
pub use crate::fixed_point::{FOREVER, Fuel, Load, Nanos, nanos, releases, times};
pub use crate::system::System;

use crate::{Finding, Obstacle, Task, TaskOutcome, TaskSet, Variant};

/// Equations for the responses of tasks on one GPU. gpuprio's own are [`SAFE`](crate::SAFE).
pub trait Equations: Copy {
    /// Every task's outcome, and the limits that can be reached.
    fn solve(self, system: &System<'_>, variant: Variant) -> (Vec<TaskOutcome>, Vec<Finding>);

    /// Whether every deadline holds. This stops at the first that does not.
    fn accepts(self, system: &System<'_>, variant: Variant) -> bool;

    /// GPU priorities under which every deadline holds: the given ones if they do there.
    fn search(self, system: &System<'_>, variant: Variant) -> Option<Vec<u32>>;

    /// Where they can give no bound.
    fn obstacles(self, set: &TaskSet, variant: Variant) -> Vec<Obstacle>;

    /// Whether the task has a place in the order of GPU priorities.
    fn ranks(self, task: &Task) -> bool;
}
