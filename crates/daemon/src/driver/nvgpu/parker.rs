//! The patched driver's parking: one ioctl names all who may run.

use super::{SchedNode, ioctl};
use crate::driver::{Parker, Target};
use gpuprio_core::Time;
use gpuprio_ioctl_sys::{PARK_ALL_BUT, PARK_MAX_TGIDS, ParkArgs};
use nix::errno::Errno;
use std::sync::Arc;
use std::time::Duration;

/// How long the driver may refuse to unpark before the daemon gives up.
const PATIENCE: Duration = Duration::from_millis(500);

pub struct AllowList {
    node: Arc<SchedNode>,
    /// What the driver was last told.
    told: ParkArgs,
    /// Since when it may hold anything, because not even unparking has worked.
    unknown_since: Option<Time>,
}

impl AllowList {
    pub fn new(node: Arc<SchedNode>) -> Self {
        Self { node, told: ParkArgs::NOBODY, unknown_since: None }
    }

    /// Makes `told` park nobody. Returns whether that is a change.
    fn allow_everybody(&mut self) -> bool {
        let was_parking = self.told.flags == PARK_ALL_BUT;
        self.told.flags = 0;
        self.told.count = 0;
        was_parking
    }

    /// Makes `told` park all but the free targets. Returns whether that is a change.
    fn allow_only_the_free(&mut self, targets: &[Target]) -> bool {
        let mut has_changed = self.told.flags != PARK_ALL_BUT;
        let mut count = 0;
        for target in targets.iter().filter(|target| !target.standing.parked) {
            let slot = &mut self.told.tgids[count];
            has_changed |= *slot != target.pid().0;
            *slot = target.pid().0;
            count += 1;
        }
        has_changed |= self.told.count != count as u32;
        self.told.flags = PARK_ALL_BUT;
        self.told.count = count as u32;
        has_changed
    }

    fn tell(&self) -> nix::Result<()> {
        ioctl::park(&*self.node, &self.told)
    }

    fn tell_or_unpark(&mut self, now: Time) -> nix::Result<()> {
        let result = self.tell();
        // After a slow preemption the list holds. After any other error the old
        // one might, and it may park the very process that should run now.
        let mut is_known = matches!(result, Ok(()) | Err(Errno::ETIMEDOUT));
        if !is_known {
            self.allow_everybody();
            is_known = self.tell().is_ok();
        }
        self.unknown_since = if is_known { None } else { self.unknown_since.or(Some(now)) };
        result
    }
}

impl Parker for AllowList {
    fn enforce(
        &mut self,
        now: Time,
        parks_strangers: bool,
        targets: &mut [Target],
    ) -> nix::Result<bool> {
        let free = targets.iter().filter(|target| !target.standing.parked).count();
        let has_room = free <= PARK_MAX_TGIDS;
        let has_changed = match parks_strangers && has_room {
            true => self.allow_only_the_free(targets),
            false => self.allow_everybody(),
        };
        let must_tell = has_changed || self.unknown_since.is_some();
        if must_tell {
            self.tell_or_unpark(now)?;
        }
        // With more holders than the list has room for, nobody is parked.
        if parks_strangers && !has_room { Err(Errno::E2BIG) } else { Ok(must_tell) }
    }

    fn stop(&mut self, _: &mut [Target]) {
        if self.allow_everybody() {
            let _ = self.tell();
        }
    }

    fn is_stuck(&self, now: Time) -> bool {
        self.unknown_since.is_some_and(|since| now - since > PATIENCE)
    }
}
