//! Limits on what one client can take of the daemon's time.

use super::trust::is_trusted;
use crate::cpu_share::CpuShare;
use gpuprio_linux::{UserId, clock};
use gpuprio_policy::Pid;
use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::{Rc, Weak};
use std::time::Duration;
use tokio::sync::Mutex;

/// What each account gets: a tenth of a core, after a burst.
pub const SHARE: CpuShare = CpuShare::new(10, Duration::from_millis(50));
/// The most connections that wait for an answer, of one process and of one user.
const WAITING_PER_PROCESS: usize = 16;
const WAITING_PER_USER: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Party {
    Process(Pid),
    User(UserId),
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
pub struct Slot {
    /// Who pays for the request.
    party: Party,
    _counted: [Rc<()>; 2],
}

impl RateLimits {
    fn count(&self, party: Party, limit: usize) -> Option<Rc<()>> {
        let mut slots = self.slots.borrow_mut();
        if slots.len() == slots.capacity() {
            slots.retain(|_, counter| counter.strong_count() > 0);
        }
        let entry = slots.entry(party).or_default();
        let counter = entry.upgrade().unwrap_or_default();
        *entry = Rc::downgrade(&counter);
        (Rc::strong_count(&counter) <= limit).then_some(counter)
    }

    /// `None` if the peer has too many connections waiting.
    pub fn slot(&self, pid: Pid, user: UserId) -> Option<Slot> {
        let of_process = self.count(Party::Process(pid), WAITING_PER_PROCESS)?;
        let of_user = self.count(Party::User(user), WAITING_PER_USER)?;
        let party = if is_trusted(user) { Party::Process(pid) } else { Party::User(user) };
        Some(Slot { party, _counted: [of_process, of_user] })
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
        let before = clock::thread_cpu_time();
        let result = work.await;
        share.charge(clock::now(), clock::thread_cpu_time() - before);
        result
    }
}

/// Waits until `share` allows more work.
pub async fn rest(share: &CpuShare) {
    let rest = share.rest(clock::now());
    if !rest.is_zero() {
        tokio::time::sleep(rest).await;
    }
}
