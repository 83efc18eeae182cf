//! The choice between the safe bound and the paper's.

use crate::paper::Paper;
use gpuprio_analysis::equations::{Equations, System};
use gpuprio_analysis::{Finding, Obstacle, SAFE, Task, TaskOutcome, TaskSet, Variant};

/// Which equations give the bounds.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::IntoStaticStr, strum::VariantArray,
)]
#[strum(serialize_all = "kebab-case")]
pub enum Method {
    /// A bound for what gpuprio does.
    Safe,
    /// Lemmas 1 to 4 of Wang et al. as printed. Real schedules can exceed them.
    Paper,
    /// The same with Lemmas 5 to 7, which are unsafe too.
    PaperOverlap,
}

impl Method {
    /// `None` for the safe one.
    fn paper<'a>(self, system: &'a System<'a>, variant: Variant) -> Option<Paper<'a>> {
        match self {
            Self::Safe => None,
            Self::Paper => Some(Paper { system, variant, overlap: false }),
            Self::PaperOverlap => Some(Paper { system, variant, overlap: true }),
        }
    }
}

impl Equations for Method {
    fn solve(self, system: &System<'_>, variant: Variant) -> (Vec<TaskOutcome>, Vec<Finding>) {
        match self.paper(system, variant) {
            Some(paper) => (paper.outcomes(&system.levels()), Vec::new()),
            None => SAFE.solve(system, variant),
        }
    }

    fn accepts(self, system: &System<'_>, variant: Variant) -> bool {
        match self.paper(system, variant) {
            Some(paper) => paper.accepts(&system.levels()),
            None => SAFE.accepts(system, variant),
        }
    }

    fn search(self, system: &System<'_>, variant: Variant) -> Option<Vec<u32>> {
        match self.paper(system, variant) {
            Some(paper) => paper.search(system.levels()),
            None => SAFE.search(system, variant),
        }
    }

    fn obstacles(self, set: &TaskSet, variant: Variant) -> Vec<Obstacle> {
        if self == Self::Safe { SAFE.obstacles(set, variant) } else { Vec::new() }
    }

    /// The paper's equations give a task without GPU segments a place too.
    fn ranks(self, task: &Task) -> bool {
        self != Self::Safe || SAFE.ranks(task)
    }
}
