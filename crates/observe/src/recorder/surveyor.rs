//! Looks at the processes that matter to `gpuprio verify`, and now and then for new ones.

use super::sampler::is_ours;
use crate::verify::{SeenProcess, SeenThread};
use gpuprio_api::status::Status;
use gpuprio_core::WATCHER_NAME;
use gpuprio_linux::{Cores, Pid, Process, Scheduling, Thread, ThreadId, all_pids, clock};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// Searching the whole machine takes at most this fraction of a core.
const SEARCH_SHARE: u32 = 300;

/// What is remembered of a thread.
#[derive(Clone, Copy)]
struct KnownThread {
    inner_id: ThreadId,
    cpu_time: Option<Duration>,
}

#[derive(Default)]
pub struct Surveyor {
    /// The processes that the last search has found to matter.
    wanted: BTreeSet<Pid>,
    /// The name that each process had when it was found to be no task.
    strangers: BTreeMap<Pid, String>,
    threads: BTreeMap<ThreadId, KnownThread>,
    last_look: Duration,
    next_search: Duration,
}

fn has_real_time_thread(process: &Process) -> bool {
    let is_real_time = |thread: &Thread<'_>| {
        Scheduling::of(thread.id()).is_ok_and(|scheduling| scheduling.priority().is_real_time())
    };
    process.threads().unwrap_or_default().iter().any(is_real_time)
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
            }
            if (!is_stranger || has_real_time_thread(&process)) && !is_ours(&process) {
                self.wanted.insert(pid);
            }
        }
    }

    fn look_at(
        &mut self,
        thread: Thread<'_>,
        before: Option<&KnownThread>,
        elapsed: Duration,
    ) -> Option<SeenThread> {
        let stat = thread.stat().ok().filter(|stat| !stat.is_named(WATCHER_NAME))?;
        let inner_id = before.map(|known| known.inner_id).or_else(|| thread.inner_id().ok())?;
        let read_cpu_time = || thread.open_cpu_time().and_then(|file| file.read()).ok();
        let cpu_time = stat.priority.is_real_time().then(read_cpu_time).flatten();
        self.threads.insert(thread.id(), KnownThread { inner_id, cpu_time });
        let readings = cpu_time.zip(before.and_then(|known| known.cpu_time));
        let used = readings.map(|(now, before)| now.saturating_sub(before));
        Some(SeenThread {
            inner_tid: inner_id.0,
            name: stat.name().into(),
            priority: stat.priority.get().into(),
            cores: Cores::of(thread.id()).ok()?.iter().collect(),
            load: used.map_or(0.0, |used| used.div_duration_f64(elapsed)),
        })
    }

    /// The GPU's users, the tasks, and the processes that have a real-time thread.
    pub fn survey(
        &mut self,
        status: &Status,
        is_task: impl Fn(&SeenProcess) -> bool,
    ) -> Vec<SeenProcess> {
        let now = clock::now();
        if now >= self.next_search {
            let is_first = self.next_search.is_zero();
            let ((), cost) = clock::with_cost(|| self.search(&is_task));
            // Only the first search has to read who everybody is.
            self.next_search = if is_first { now } else { now + SEARCH_SHARE * cost };
        }
        let elapsed = now - std::mem::replace(&mut self.last_look, now);
        let known = std::mem::take(&mut self.threads);
        let users = status.processes.iter().map(|user| Pid(user.pid));
        let pids: BTreeSet<_> = users.chain(self.wanted.iter().copied()).collect();
        let mut processes = Vec::new();
        for process in pids.into_iter().filter_map(|pid| Process::open(pid).ok()) {
            let Some(mut seen) = describe(&process) else { continue };
            for thread in process.threads().unwrap_or_default() {
                seen.threads.extend(self.look_at(thread, known.get(&thread.id()), elapsed));
            }
            processes.push(seen);
        }
        processes
    }
}
