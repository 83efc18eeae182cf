//! Looks at the processes that matter to `gpuprio verify`, and now and then for new ones.

use super::threads::{is_ours, is_real_time};
use crate::verify::{SeenProcess, SeenThread};
use gpuprio_api::status::Status;
use gpuprio_core::WATCHER_NAME;
use gpuprio_linux::{Cores, Pid, Process, Thread, ThreadId, all_pids, clock};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// Searching the whole machine takes at most this fraction of a core.
const SEARCH_SHARE: u32 = 300;

#[derive(Default)]
pub struct Surveyor {
    /// The processes that the last search has found to be tasks.
    wanted: BTreeSet<Pid>,
    /// The name that each process had when it was found to be no task.
    strangers: BTreeMap<Pid, String>,
    /// The id that each thread has in its own pid namespace.
    inner_ids: BTreeMap<ThreadId, ThreadId>,
    next_search: Duration,
}

/// Without its threads.
fn describe(process: &Process) -> Option<SeenProcess> {
    Some(SeenProcess {
        pid: process.pid().0,
        name: process.main_thread().stat().ok()?.name().into(),
        // A kernel thread has none.
        identity: process.identity().unwrap_or_default(),
        threads: Vec::new(),
    })
}

impl Surveyor {
    fn search(&mut self, is_task: &impl Fn(&SeenProcess) -> bool) {
        let strangers = std::mem::take(&mut self.strangers);
        self.wanted.clear();
        for pid in all_pids().unwrap_or_default() {
            let Ok(process) = Process::open(pid) else { continue };
            let Ok(stat) = process.main_thread().stat() else { continue };
            let is_stranger = strangers.get(&pid).is_some_and(|name| stat.is_named(name))
                || !describe(&process).is_some_and(|seen| is_task(&seen));
            if is_stranger {
                self.strangers.insert(pid, stat.name().into());
            } else if !is_ours(&process) {
                self.wanted.insert(pid);
            }
        }
    }

    fn look_at(&mut self, thread: Thread<'_>, inner_id: Option<ThreadId>) -> Option<SeenThread> {
        let stat = thread.stat().ok().filter(|stat| !stat.is_named(WATCHER_NAME))?;
        let inner_id = inner_id.or_else(|| thread.inner_id().ok())?;
        self.inner_ids.insert(thread.id(), inner_id);
        Some(SeenThread {
            tid: thread.id().0,
            inner_tid: inner_id.0,
            name: stat.name().into(),
            priority: stat.priority.get().into(),
            cores: Cores::of(thread.id()).ok()?.iter().collect(),
        })
    }

    /// The GPU's users, the tasks, and the processes of the `active` threads that are real-time.
    pub fn survey(
        &mut self,
        status: &Status,
        active: &BTreeMap<ThreadId, Pid>,
        is_task: impl Fn(&SeenProcess) -> bool,
    ) -> Vec<SeenProcess> {
        let now = clock::now();
        if now >= self.next_search {
            let is_first = self.next_search.is_zero();
            let ((), cost) = clock::with_cost(|| self.search(&is_task));
            // Only the first search has to read who everybody is.
            self.next_search = if is_first { now } else { now + SEARCH_SHARE * cost };
        }
        let known = std::mem::take(&mut self.inner_ids);
        let mut pids = self.wanted.clone();
        pids.extend(status.processes.iter().map(|user| Pid(user.pid)));
        let own = pids.clone();
        pids.extend(active.iter().filter(|(id, _)| is_real_time(**id)).map(|(_, pid)| *pid));
        let mut processes = Vec::new();
        for process in pids.into_iter().filter_map(|pid| Process::open(pid).ok()) {
            if !own.contains(&process.pid()) && is_ours(&process) {
                continue;
            }
            let Some(mut seen) = describe(&process) else { continue };
            for thread in process.threads().unwrap_or_default() {
                seen.threads.extend(self.look_at(thread, known.get(&thread.id()).copied()));
            }
            processes.push(seen);
        }
        processes
    }
}
