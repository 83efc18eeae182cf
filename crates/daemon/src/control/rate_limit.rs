//! Limits on what one client can take of the daemon's time.

use crate::control::trust::{Caller, Tenant};
use crate::cpu_share::CpuShare;
use crate::workers;
use gpuprio_core::Pid;
use gpuprio_linux::clock;
use std::cell::RefCell;
use std::collections::HashMap;
use std::pin::pin;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::sync::Mutex;

/// What each account gets: a tenth of a core, after a burst.
pub const SHARE: CpuShare = CpuShare::new(10, Duration::from_millis(50));
/// The most connections that wait for an answer, of one process and of one user or container.
const WAITING_PER_PROCESS: usize = 16;
const WAITING_PER_TENANT: usize = 512;

/// A request that takes longer is waiting for something, and lets the next one by.
const LONGEST_TURN: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Party {
    Process(Pid),
    Tenant(Tenant),
}

/// Joins have accounts of their own, so that no other request delays them.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Purpose {
    Join,
    Other,
}

/// Its lock makes one party's requests wait in line.
type Account = Rc<Mutex<CpuShare>>;

#[derive(Default)]
pub struct RateLimits {
    /// Each party's slots share one counted reference.
    slots: RefCell<HashMap<Party, Weak<()>>>,
    accounts: RefCell<HashMap<(Party, Purpose), Account>>,
}

/// A place among the waiting connections.
#[derive(Clone)]
pub struct Slot {
    /// Who pays for the request.
    party: Party,
    /// Clones share this, so they count once.
    _counted: Arc<[Arc<()>; 2]>,
}

impl RateLimits {
    fn count(&self, party: Party, limit: usize) -> Option<Arc<()>> {
        let mut slots = self.slots.borrow_mut();
        if slots.len() == slots.capacity() {
            slots.retain(|_, counter| counter.strong_count() > 0);
        }
        let entry = slots.entry(party).or_default();
        let counter = entry.upgrade().unwrap_or_default();
        *entry = Arc::downgrade(&counter);
        (Arc::strong_count(&counter) <= limit).then_some(counter)
    }

    /// `None` if the peer has too many connections waiting.
    pub fn slot(&self, pid: Pid, caller: Caller) -> Option<Slot> {
        let of_process = self.count(Party::Process(pid), WAITING_PER_PROCESS)?;
        let tenant = Party::Tenant(caller.tenant());
        let of_tenant = self.count(tenant, WAITING_PER_TENANT)?;
        let party = if caller.is_trusted() { Party::Process(pid) } else { tenant };
        Some(Slot { party, _counted: Arc::new([of_process, of_tenant]) })
    }

    fn account(&self, slot: &Slot, purpose: Purpose) -> Account {
        let mut accounts = self.accounts.borrow_mut();
        let now = clock::now();
        accounts.retain(|_, account| {
            let is_in_use = Rc::strong_count(account) > 1;
            is_in_use || account.try_lock().is_ok_and(|share| share.is_in_debt(now))
        });
        let new = || Rc::new(Mutex::new(SHARE));
        Rc::clone(accounts.entry((slot.party, purpose)).or_insert_with(new))
    }

    /// Does `work` once the slot's owner has rested from its earlier requests.
    pub async fn serve<T>(
        &self,
        slot: &Slot,
        purpose: Purpose,
        work: impl Future<Output = T>,
    ) -> T {
        let account = self.account(slot, purpose);
        let mut share = account.lock().await;
        rest(&share).await;
        let cpu_time = || clock::thread_cpu_time() + workers::cpu_time();
        let before = cpu_time();
        let mut work = pin!(work);
        let in_turn = tokio::time::timeout(LONGEST_TURN, &mut work).await;
        // What others have cost meanwhile cannot be told apart, so the charge has a limit.
        share.charge(clock::now(), (cpu_time() - before).min(2 * LONGEST_TURN));
        drop(share);
        match in_turn {
            Ok(result) => result,
            Err(_) => work.await,
        }
    }
}

/// Waits until `share` allows more work.
pub async fn rest(share: &CpuShare) {
    let rest = share.rest(clock::now());
    if !rest.is_zero() {
        tokio::time::sleep(rest).await;
    }
}
