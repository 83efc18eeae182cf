//! Who has which TSG, from the driver's own list.

use super::SchedNode;
use super::ioctl::{self, Listing};
use gpuprio_policy::Pid;
use nix::errno::Errno;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::{Mutex, PoisonError};

#[derive(Debug, thiserror::Error)]
#[error("cannot list the TSGs ({0})")]
pub struct CannotList(#[from] Errno);

/// A TSG can outlive the process that opened it, and then has no owner: the pid
/// that the driver still names may be somebody else's.
#[derive(Default)]
pub struct TsgOwners(Mutex<BTreeMap<u32, Option<Pid>>>);

impl TsgOwners {
    /// The TSGs of each process. Those in `ended` have died since the last call.
    pub fn list(
        &self,
        node: &SchedNode,
        ended: &[Pid],
    ) -> Result<BTreeMap<Pid, Vec<u32>>, CannotList> {
        let mut owners = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for owner in owners.values_mut() {
            if owner.is_some_and(|pid| ended.contains(&pid)) {
                *owner = None;
            }
        }
        node.take_event();
        // Ids are reused, so a recent one is asked about again.
        for tsg in ioctl::list_tsgs(node, Listing::Recent)? {
            owners.remove(&tsg);
        }
        let open = ioctl::list_tsgs(node, Listing::Open)?;
        owners.retain(|tsg, _| open.binary_search(tsg).is_ok());
        for tsg in open {
            let Entry::Vacant(unknown) = owners.entry(tsg) else { continue };
            let described = match ioctl::describe_tsg(node, tsg) {
                // The list can be stale.
                Err(Errno::ENXIO) => continue,
                other => other?,
            };
            unknown.insert(Some(Pid(described.pid as i32)));
        }

        let mut users = BTreeMap::<Pid, Vec<u32>>::new();
        for (tsg, owner) in owners.iter() {
            if let Some(pid) = owner {
                users.entry(*pid).or_default().push(*tsg);
            }
        }
        Ok(users)
    }
}
