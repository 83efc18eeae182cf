//! The stock driver's parking: a switch on each TSG.

use super::descriptors::Descriptors;
use super::watchdog::Relief;
use crate::driver::nvgpu::ioctl;
use crate::driver::{Enforced, Parker, Target};
use gpuprio_ioctl_sys::{TSG_DISABLE, TSG_ENABLE, TSG_PREEMPT};
use gpuprio_policy::Time;
use std::time::Duration;

/// The driver enables a TSG by itself at times, so parking is repeated this often.
const RENEWAL: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Switches {
    renewal: Option<Time>,
    relief: Relief,
}

/// Calls every TSG of the target, whichever fail.
fn command(target: &Target, request: u32) -> nix::Result<()> {
    let descriptors = target.access.handle.as_ref().and_then(Descriptors::behind);
    let mut result = Ok(());
    for tsg in descriptors.map(Descriptors::copies).unwrap_or_default() {
        result = result.and(ioctl::command_tsg(tsg, request));
    }
    result
}

fn enable(target: &mut Target) -> nix::Result<()> {
    let result = command(target, TSG_ENABLE);
    target.enforced = if result.is_ok() { Enforced::Free } else { Enforced::Unknown };
    if result.is_ok() {
        target.parked_since = None;
    }
    result
}

impl Parker for Switches {
    fn enforce(&mut self, now: Time, _: bool, targets: &mut [Target]) -> nix::Result<bool> {
        let renews = self.renewal.take_if(|at| *at <= now).is_some();
        let relieved = self.relief.grant(now, targets);
        let is_kept_off =
            |target: &Target| target.standing.parked && relieved != Some(target.pid());
        let must_park = |target: &&mut Target| {
            let is_due = renews || target.enforced != Enforced::Parked;
            target.access.handle.is_some() && is_kept_off(target) && is_due
        };
        let must_free = |target: &&mut Target| {
            let is_due = target.enforced != Enforced::Free;
            target.access.handle.is_some() && !is_kept_off(target) && is_due
        };
        let mut has_changed = false;
        let mut result = Ok(());

        // All are disabled before any is preempted, so that none takes another's turn.
        for target in targets.iter_mut().filter(must_park) {
            has_changed |= target.enforced != Enforced::Parked;
            target.parked_since.get_or_insert(now);
            result = result.and(command(target, TSG_DISABLE));
        }
        for target in targets.iter_mut().filter(must_free) {
            has_changed = true;
            result = result.and(enable(target));
        }
        for target in targets.iter_mut().filter(must_park) {
            result = result.and(command(target, TSG_PREEMPT));
            target.enforced = if result.is_ok() { Enforced::Parked } else { Enforced::Unknown };
        }

        let any_parked = targets.iter().any(|target| target.enforced != Enforced::Free);
        self.renewal = any_parked.then(|| self.renewal.unwrap_or(now + RENEWAL));
        result.map(|()| has_changed)
    }

    fn let_go(&mut self, target: &mut Target) {
        if target.enforced != Enforced::Free {
            // If this fails, the new descriptors are enabled in their turn.
            let _ = enable(target);
        }
    }

    fn next_renewal(&self) -> Option<Time> {
        self.renewal.into_iter().chain(self.relief.end()).min()
    }
}
