//! Any driver: the interposer of a parked process holds its launches back.

use super::{Backend, Driver, Enforced, Error, Parker, Target};
use crate::sys;
use gpuprio_config::BackendChoice;
use gpuprio_policy::{Priority, Time};
use gpuprio_protocol::Gate;
use std::sync::Arc;
use std::time::Duration;

/// A closed gate opens by itself this long after the daemon last renewed it.
const LEASE: Duration = Duration::from_millis(500);
const RENEWAL: Duration = Duration::from_millis(100);

pub const BACKEND: Backend = Backend {
    name: "gate",
    promise: "holds back the launches of programs with the interposer; running kernels finish",
    uses_patch: false,
    preempts: false,
    needs_interposer: true,
    has_bound: false,
    choice: BackendChoice::Gate,
    start: || Ok(Arc::new(AnyGpu)),
    release: None,
};

struct AnyGpu;

impl Driver for AnyGpu {
    fn parker(&self) -> Result<Box<dyn Parker>, Error> {
        Ok(Box::new(Gates { renewal: None }))
    }
}

struct Gates {
    renewal: Option<Time>,
}

/// The most urgent work that could come.
struct Top {
    priority: Priority,
    /// Several processes have a deadline at that priority.
    is_contested: bool,
}

impl Top {
    fn of(targets: &[Target]) -> Self {
        let holders = targets.iter().filter(|target| target.can_hold);
        let priority = holders.clone().map(|target| target.highest).max().unwrap_or_default();
        let rivals = holders.filter(|target| target.has_deadline && target.highest == priority);
        Self { priority, is_contested: priority.is_real_time() && rivals.count() > 1 }
    }
}

/// A process keeps the queues of its own lower threads short, so only its highest counts.
fn goal(target: &Target, top: &Top) -> Enforced {
    let can_be_outranked = target.highest < top.priority
        || (target.has_deadline && top.is_contested)
        || target.standing.over_budget;
    if target.standing.parked {
        Enforced::Parked
    } else if can_be_outranked && !target.terms.exempt {
        Enforced::Narrowed
    } else {
        Enforced::Free
    }
}

fn set_gate(target: &mut Target, goal: Enforced, lease_end: Time) {
    let Some(source) = &target.access.page else { return };
    let gate = match goal {
        Enforced::Parked => Gate::Closed,
        Enforced::Narrowed => Gate::Narrow,
        Enforced::Free | Enforced::Unknown => Gate::Open,
    };
    source.page().set_gate(gate, lease_end);
    if target.enforced == Enforced::Parked && goal != Enforced::Parked {
        sys::futex_wake_all(source.page().gate_futex());
    }
    target.enforced = goal;
}

impl Parker for Gates {
    fn enforce(&mut self, now: Time, _: bool, targets: &mut [Target]) -> nix::Result<bool> {
        let renews = self.renewal.take_if(|at| *at <= now).is_some();
        let top = Top::of(targets);
        let mut has_changed = false;
        let mut any_parked = false;
        for target in targets.iter_mut().filter(|target| target.access.page.is_some()) {
            let goal = goal(target, &top);
            let is_parked = goal == Enforced::Parked;
            has_changed |= is_parked != (target.enforced == Enforced::Parked);
            any_parked |= is_parked;
            if goal != target.enforced || (is_parked && renews) {
                set_gate(target, goal, now + LEASE);
            }
        }
        self.renewal = any_parked.then(|| self.renewal.unwrap_or(now + RENEWAL));
        Ok(has_changed)
    }

    fn let_go(&mut self, target: &mut Target) {
        set_gate(target, Enforced::Free, Time::ZERO);
    }

    fn next_renewal(&self) -> Option<Time> {
        self.renewal
    }
}
