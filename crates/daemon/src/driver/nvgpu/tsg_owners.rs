//! Who has which TSG, from the driver's own list.
//!
//! That list keeps the id of a TSG whose channel was closed last. Asking about an id just
//! as it is opened again can crash a driver without the current patch. So an id that has
//! turned out to be closed is left alone until the driver says that it is new.

use super::SchedNode;
use super::ioctl::{self, Listing};
use gpuprio_core::{Pid, Preemption};
use gpuprio_ioctl_sys::{COMPUTE_PREEMPT_CILP, COMPUTE_PREEMPT_CTA, COMPUTE_PREEMPT_WFI};
use nix::errno::Errno;
use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// How many of the TSGs that have an owner are asked in one round whether they are still open.
const CHECKS_PER_ROUND: usize = 16;

#[derive(Debug, thiserror::Error)]
#[error("cannot list the TSGs ({0})")]
pub struct CannotList(#[from] Errno);

#[derive(Default)]
struct Table {
    /// `None` for a TSG that is closed, or that has outlived its process: the pid that
    /// the driver still names may be somebody else's.
    owners: BTreeMap<u32, Option<Pid>>,
    /// Where the next round's checks begin.
    next_check: u32,
}

impl Table {
    /// The TSG's owner and its compute preemption mode, unless it is closed.
    fn ask(&mut self, node: &SchedNode, tsg: u32) -> nix::Result<Option<(Pid, u32)>> {
        match ioctl::describe_tsg(node, tsg) {
            Ok(found) => Ok(Some((Pid(found.pid as i32), found.compute_preempt_mode))),
            Err(Errno::ENXIO) => {
                self.owners.insert(tsg, None);
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn has_owner(&self, tsg: u32) -> bool {
        self.owners.get(&tsg).is_some_and(Option::is_some)
    }

    fn check_some(&mut self, node: &SchedNode) -> nix::Result<()> {
        let in_turn =
            self.owners.range(self.next_check..).chain(self.owners.range(..self.next_check));
        let owned = in_turn.filter(|(_, owner)| owner.is_some()).map(|(tsg, _)| *tsg);
        for tsg in owned.take(CHECKS_PER_ROUND).collect::<Vec<_>>() {
            self.ask(node, tsg)?;
            self.next_check = tsg + 1;
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct TsgOwners(Mutex<Table>);

impl TsgOwners {
    fn table(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The TSGs of each process. Those in `ended` have died since the last call.
    pub fn list(
        &self,
        node: &SchedNode,
        ended: &[Pid],
    ) -> Result<BTreeMap<Pid, Vec<u32>>, CannotList> {
        let mut table = self.table();
        for owner in table.owners.values_mut() {
            owner.take_if(|pid| ended.contains(pid));
        }
        node.take_event();
        // Ids are reused, so a recent one is asked about again.
        for tsg in ioctl::list_tsgs(node, Listing::Recent)? {
            table.owners.remove(&tsg);
        }
        let listed = ioctl::list_tsgs(node, Listing::Open)?;
        table.owners.retain(|tsg, _| listed.binary_search(tsg).is_ok());
        table.check_some(node)?;
        for tsg in listed {
            if !table.owners.contains_key(&tsg) {
                let owner = table.ask(node, tsg)?.map(|(pid, _)| pid);
                table.owners.insert(tsg, owner);
            }
        }

        let mut users = BTreeMap::<Pid, Vec<u32>>::new();
        for (tsg, owner) in &table.owners {
            if let Some(pid) = owner {
                users.entry(*pid).or_default().push(*tsg);
            }
        }
        Ok(users)
    }

    /// The coarsest mode among `tsgs`. User space sets it after it opens them.
    pub fn preemption(&self, node: &SchedNode, tsgs: &[u32]) -> Option<Preemption> {
        let mut table = self.table();
        let mode_of = |tsg: &u32| {
            let (_, mode) = table.has_owner(*tsg).then(|| table.ask(node, *tsg))?.ok()??;
            (mode != 0).then_some(mode)
        };
        match tsgs.iter().filter_map(mode_of).min()? {
            COMPUTE_PREEMPT_WFI => Some(Preemption::Wfi),
            COMPUTE_PREEMPT_CTA => Some(Preemption::Cta),
            COMPUTE_PREEMPT_CILP => Some(Preemption::Cilp),
            _ => None,
        }
    }
}
