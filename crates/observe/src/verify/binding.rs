//! Which process, threads and segments are each task's.

use super::{Evidence, SeenProcess, SeenThread, Snapshot};
use crate::segments::SeenSegment;
use crate::times::nanos;
use gpuprio_analysis::Task;
use gpuprio_api::timeline::Timeline;
use gpuprio_api::{follow::Span, status::Process};
use gpuprio_core::ThreadPattern;
use gpuprio_taskset::{TaskFile, as_linux_keeps_it};
use std::collections::BTreeMap;

/// What one task is on the running system.
pub struct TaskBinding<'a> {
    pub process: &'a SeenProcess,
    /// `None` unless the daemon knows it as a GPU user.
    pub user: Option<&'a Process>,
    /// The threads that have launched its work, or else the one that fits it best.
    pub threads: Vec<&'a SeenThread>,
    /// The other threads of its process that are no task's, by their ids.
    pub helpers: Vec<i32>,
    /// Its jobs, if its program marks them.
    pub marked: Option<Vec<Span>>,
    /// In order of their starts.
    pub segments: Vec<SeenSegment>,
    /// The segments of each GPU priority, if the threads of its process differ in that.
    pub parts: &'a [Span],
}

/// One for each task that runs.
pub struct Bindings<'a>(pub Vec<Option<TaskBinding<'a>>>);

pub fn is_called(name: &str, wanted: &str) -> bool {
    name == as_linux_keeps_it(wanted)
        || ThreadPattern::new(wanted).is_some_and(|pattern| pattern.fits(name.as_bytes()))
}

/// Without a `match`, a process may also have given itself the task's name.
pub fn fits(file: &TaskFile, task: usize, process: &SeenProcess) -> bool {
    let is_named = || is_called(&process.name, file.set.process_name(task));
    file.matcher(task).fits(&process.identity)
        || (file.programs[task].matcher.is_none() && is_named())
}

/// Lower for a thread that is likelier to be the task's.
fn mismatch(task: &Task, thread: &SeenThread) -> (bool, bool, bool) {
    let is_named = is_called(&thread.name, task.thread.as_deref().unwrap_or(&task.name));
    (!is_named, thread.priority != task.priority, thread.cores != [task.cpu])
}

/// How far so many `segments` in `length` are from the task's rate, as a factor in percent.
fn rate_mismatch(task: &Task, segments: usize, length: u64) -> u64 {
    let per_job = task.segments.len().div_ceil(2);
    let expected = (per_job as u64 * length) as f64 / nanos(task.period) as f64;
    (100.0 * (segments as f64 / expected).ln().abs()) as u64
}

/// Those of the task's name. The only task of a process that marks jobs of one name has those.
fn marked_jobs(
    task: &Task,
    tasks: usize,
    user: Option<&Process>,
    timeline: &Timeline,
) -> Option<Vec<Span>> {
    let user = user?;
    let name = match &user.jobs[..] {
        [only] if tasks == 1 => &only.name,
        all => &all.iter().find(|jobs| jobs.name == task.name)?.name,
    };
    let jobs = timeline.tracks.get(&user.pid).into_iter().flat_map(|track| &track.jobs);
    Some(jobs.filter(|job| job.name == *name).map(|job| job.span).collect())
}

impl<'a> Bindings<'a> {
    pub fn new(
        file: &TaskFile,
        snapshot: &'a Snapshot,
        evidence: Evidence<'a>,
        segments: &BTreeMap<i32, Vec<SeenSegment>>,
    ) -> Self {
        let timeline = evidence.timeline;
        let mut bindings = Self(file.set.tasks.iter().map(|_| None).collect());
        for tasks in file.set.by_process() {
            let Some(process) = bindings.choose_process(file, &tasks, snapshot) else { continue };
            let user = snapshot.status.processes.iter().find(|user| user.pid == process.pid);
            let parts = timeline.tracks.get(&process.pid).map_or(&[][..], |track| &track.parts);
            for &task in &tasks {
                let binding = TaskBinding {
                    process,
                    user,
                    threads: Vec::new(),
                    helpers: Vec::new(),
                    marked: marked_jobs(&file.set.tasks[task], tasks.len(), user, timeline),
                    segments: Vec::new(),
                    parts,
                };
                bindings.0[task] = Some(binding);
            }
            let segments = segments.get(&process.pid).map_or(&[][..], Vec::as_slice);
            bindings.share_out(
                &file.set.tasks,
                &tasks,
                process,
                segments,
                timeline.covers.length(),
            );
        }
        for (index, task) in file.set.tasks.iter().enumerate() {
            bindings.choose_thread(index, task, evidence);
        }
        let taken: Vec<_> = bindings.threads().collect();
        for binding in bindings.0.iter_mut().flatten() {
            let all = binding.process.threads.iter().map(|thread| thread.tid);
            binding.helpers = all.filter(|thread| !taken.contains(thread)).collect();
        }
        bindings
    }

    /// The ids of all that are some task's.
    pub fn threads(&self) -> impl Iterator<Item = i32> {
        self.0.iter().flatten().flat_map(|binding| &binding.threads).map(|thread| thread.tid)
    }

    /// Gives a task that has launched nothing the thread that fits it best, if it has a process.
    fn choose_thread(&mut self, index: usize, task: &Task, evidence: Evidence<'_>) {
        let taken: Vec<_> = self.threads().collect();
        let Some(binding) = self.0[index].as_mut().filter(|it| it.threads.is_empty()) else {
            return;
        };
        let rank = |thread: &&SeenThread| {
            let activations = evidence.activity.of(thread.tid);
            let busy: u64 = activations.iter().map(|it| it.span.length()).sum();
            let rate = match task.sporadic {
                true => 0,
                false => rate_mismatch(task, activations.len(), evidence.timeline.covers.length()),
            };
            (mismatch(task, thread), taken.contains(&thread.tid), rate, std::cmp::Reverse(busy))
        };
        binding.threads.extend(binding.process.threads.iter().min_by_key(rank));
    }

    fn has(&self, pid: i32) -> bool {
        self.0.iter().flatten().any(|binding| binding.process.pid == pid)
    }

    /// A program's workers fit its `match` too, so the one that uses the GPU comes first.
    fn choose_process(
        &self,
        file: &TaskFile,
        tasks: &[usize],
        snapshot: &'a Snapshot,
    ) -> Option<&'a SeenProcess> {
        let first = &file.set.tasks[tasks[0]];
        let rank = |process: &&SeenProcess| {
            let user = snapshot.status.processes.iter().find(|user| user.pid == process.pid);
            let best = process.threads.iter().map(|thread| mismatch(first, thread)).min();
            (user.is_none_or(|user| user.segments == 0), best, process.pid)
        };
        let free = snapshot.processes.iter().filter(|process| !self.has(process.pid));
        free.filter(|process| fits(file, tasks[0], process)).min_by_key(rank)
    }

    /// Gives the segments of each thread to the task that it is most like.
    fn share_out(
        &mut self,
        all: &[Task],
        tasks: &[usize],
        process: &'a SeenProcess,
        segments: &[SeenSegment],
        length: u64,
    ) {
        let users: Vec<_> = tasks.iter().copied().filter(|task| all[*task].uses_gpu()).collect();
        let mut by_thread = BTreeMap::<_, Vec<SeenSegment>>::new();
        for segment in segments {
            by_thread.entry(segment.burst.map(|run| run.thread)).or_default().push(*segment);
        }
        for (tid, segments) in by_thread {
            // The segments of a whole process say nothing about one of its threads.
            if tid.is_none() && users.len() > 1 {
                continue;
            }
            let thread = process.threads.iter().find(|thread| Some(thread.inner_tid) == tid);
            let rank = |task: &&usize| {
                let task = &all[**task];
                let mismatch = thread.map(|thread| mismatch(task, thread));
                (mismatch, rate_mismatch(task, segments.len(), length))
            };
            let task = users.iter().min_by_key(rank);
            let Some(binding) = task.and_then(|task| self.0[*task].as_mut()) else { continue };
            binding.threads.extend(thread);
            binding.segments.extend(segments);
            binding.segments.sort_by_key(|segment| segment.span.start);
        }
    }
}
