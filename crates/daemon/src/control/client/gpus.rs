//! Which GPUs a client is on, and what the engine of each is told of it.

use super::{Client, Join};
use crate::activity::ActivitySource;
use crate::driver::{Access, Driver, Handle, one_of_several};
use crate::engine::{ClientConfig, Sources};
use crate::poller::Polling;
use gpuprio_config::Policy;
use gpuprio_policy::Limits;
use gpuprio_protocol::GpuSet;
use std::sync::Arc;
use std::time::Duration;

impl Client {
    /// The GPUs on which the driver has found it.
    pub fn found_on(&self, driver: &dyn Driver) -> GpuSet {
        self.contexts.iter().fold(0, |set, context| set | 1 << driver.gpu_of(*context))
    }

    /// Whether it has work on this GPU, or may have.
    pub fn is_on(&self, driver: &dyn Driver, gpu: usize) -> bool {
        let is_stated = |join: &Join| {
            let can_say = join.activity.annex().is_some();
            (can_say || self.contexts.is_empty())
                && join.activity.may_use(one_of_several(driver, gpu))
        };
        self.found_on(driver) & 1 << gpu != 0 || self.join.as_ref().is_some_and(is_stated)
    }

    /// What the parker of one GPU needs of its handle.
    pub fn handle_on(&self, driver: &dyn Driver, gpu: usize) -> Option<Handle> {
        driver.part_on(self.handle.as_ref()?, gpu)
    }

    /// What the engine of one GPU should have.
    pub fn wanted_config(&self, policy: &Policy, driver: &dyn Driver, gpu: usize) -> ClientConfig {
        let mode = policy.settings.mode;
        let grant = self.grant(policy);
        let mut terms = grant.terms;
        if self.is_only_polled(mode) {
            terms.linger = Duration::ZERO;
        }
        // Who can neither raise the floor nor miss a deadline need not wake the engine.
        let Limits { highest, deadline, shortest_deadline, .. } = grant.limits;
        let matters = terms.priority.is_real_time() || deadline.is_some();
        let may_matter = matters || highest.is_real_time() || shortest_deadline.is_some();
        let may_hold =
            self.uses_gpu() && may_matter && !terms.exempt && self.halt.reason().is_none();
        let one_of_several = one_of_several(driver, gpu);
        // A source with an annex says by itself where its work is.
        let is_here = self.contexts.is_empty() || self.found_on(driver) & 1 << gpu != 0;
        let counts_here = |source: &&Arc<ActivitySource>| is_here || source.annex().is_some();
        let page = self.join.as_ref().map(|join| &join.activity).filter(counts_here).cloned();
        let main = self.activity(mode).filter(counts_here).filter(|_| may_hold).cloned();
        let polled = self.polling.as_ref().map(Polling::activity).filter(counts_here).cloned();
        let unseen = polled.filter(|_| may_hold && !self.is_only_polled(mode));
        let will_split =
            one_of_several.is_some() && main.as_ref().is_some_and(|it| it.annex().is_some());
        let is_only_heard_if_split = !matters || will_split;
        ClientConfig {
            pid: self.pid(),
            terms,
            limits: grant.limits,
            highest: self.highest(&grant),
            activity: Sources {
                main,
                unseen,
                is_only_heard_if_split,
                gpu: one_of_several,
                lead: grant.lead,
            },
            access: Access { page, handle: self.handle_on(driver, gpu) },
            status: Arc::clone(&self.sides.0[gpu].status),
        }
    }
}
