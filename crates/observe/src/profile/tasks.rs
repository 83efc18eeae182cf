//! Which threads are tasks, and what is to be said of each.

use super::demand::{Rhythm, ThreadActivity};
use super::launchers::{self, Launched};
use super::placement::{self, CpuPlace};
use super::{RecordedThread, Recording, chains, matching, settings};
use crate::times::{duration, median, nanos};
use gpuprio_analysis::{MAX_TASKS, Segment, Task, TaskSet};
use gpuprio_api::status::Process;
use gpuprio_api::timeline::priority_of;
use gpuprio_core::{Budget, Plain, QUEUE_TIME};
use std::cell::OnceCell;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// A thread that used less than this fraction of a core is only named.
const NEGLIGIBLE: u64 = 2000;
/// The period of a task that is always busy, which means nothing.
const NO_PERIOD: Duration = Duration::from_millis(100);

/// What a reader should know about a task.
#[derive(Debug, Default)]
pub struct Remarks {
    /// A `match` table for its process.
    pub matching: Option<toml_edit::InlineTable>,
    /// That also fits another process.
    pub is_ambiguous: bool,
    /// A rule must leave its core and its CPU priority alone.
    pub keeps_own_place: bool,
    /// It runs under a real-time policy now.
    pub is_real_time: bool,
    /// It may use only one core now.
    pub is_pinned: bool,
    /// Its process uses the GPU, so that a rule reaches it.
    pub has_rule: bool,
    /// It is real-time on the CPU, but best effort on the GPU now.
    pub lacks_gpu_priority: bool,
    /// Its GPU work could not be seen.
    pub is_unseen: bool,
    /// How many threads take turns at its jobs.
    pub threads: usize,
    /// How many jobs were seen, if it is periodic.
    pub jobs: Option<usize>,
    /// The median time of its GPU segments.
    pub median_gpu: Option<u64>,
}

/// The tasks of a recording.
#[derive(Debug)]
pub struct Findings {
    /// Its tasks stand highest priority first.
    pub set: TaskSet,
    /// One for each task.
    pub remarks: Vec<Remarks>,
    /// Each thread or process that might have been a task, with why it is none.
    pub left_out: Vec<String>,
}

struct Finder<'a> {
    recording: &'a Recording,
    segments: BTreeMap<i32, Vec<Launched>>,
    /// By thread: its task, but for its names and its place.
    drafts: BTreeMap<i32, OnceCell<(Task, Rhythm)>>,
    places: BTreeMap<i32, CpuPlace>,
}

impl<'a> Finder<'a> {
    fn new(recording: &'a Recording) -> Self {
        let segments = launchers::by_thread(recording);
        let drafts = recording.threads.iter().map(|it| (it.tid, OnceCell::new())).collect();
        let mut finder = Self { recording, segments, drafts, places: BTreeMap::new() };
        // Rules that are made from the profile must not take a GPU priority away.
        finder.places = placement::plan(recording, |thread| {
            let level = finder.level(thread);
            let needs_bound = || finder.draft(thread).0.has_deadline();
            if level > 0 && needs_bound() { level } else { 0 }
        });
        finder
    }

    fn segments(&self, thread: &RecordedThread) -> &[Launched] {
        self.segments.get(&thread.tid).map_or(&[], Vec::as_slice)
    }

    fn process(&self, thread: &RecordedThread) -> Option<&'a Process> {
        self.recording.processes.get(&thread.pid)
    }

    /// The GPU priority that its work had.
    fn level(&self, thread: &RecordedThread) -> u32 {
        let segments = self.segments(thread);
        let Some(process) = self.process(thread) else { return 0 };
        if segments.is_empty() {
            return 0;
        }
        let parts = self.recording.timeline.tracks.get(&thread.pid).map_or(&[][..], |it| &it.parts);
        let of_segment = |launched: &Launched| priority_of(&launched.segment.span, parts);
        let level = median(segments.iter().rev().take(9).filter_map(of_segment));
        level.map_or(process.priority.into(), |level| level as u32)
    }

    /// Whether it stands for an exempt process whose work cannot be seen.
    fn is_unseen_exemption(&self, thread: &RecordedThread) -> bool {
        let mut threads = self.recording.threads.iter().filter(|other| other.pid == thread.pid);
        thread.tid == thread.pid
            && self.process(thread).is_some_and(|process| process.exempt)
            && threads.all(|other| self.segments(other).is_empty())
    }

    fn draft(&self, thread: &RecordedThread) -> &(Task, Rhythm) {
        self.drafts[&thread.tid].get_or_init(|| self.make_draft(thread))
    }

    fn make_draft(&self, thread: &RecordedThread) -> (Task, Rhythm) {
        let segments = self.segments(thread);
        let mut task = Task::new("", NO_PERIOD, thread.core, 1, Vec::new());
        if self.is_unseen_exemption(thread) {
            task.exempt = true;
            task.always_busy = true;
            task.segments.push(Segment::gpu(QUEUE_TIME, Duration::ZERO));
            return (task, Rhythm::AlwaysBusy);
        }
        if !segments.is_empty()
            && let Some(process) = self.process(thread)
        {
            task.polled = process.polled;
            if let ([only], 2..) = (&process.gpus[..], self.recording.status.gpus.len()) {
                task.device = Some(only.uuid.clone());
            }
            task.exempt = process.exempt;
            task.lead = Duration::from_nanos(process.lead_ns.unwrap_or(0));
            task.budget = process.budget.map(|budget| Budget {
                runtime: Duration::from_nanos(budget.runtime_ns),
                period: Duration::from_nanos(budget.period_ns),
            });
        }
        let Recording { timeline, stalls, .. } = self.recording;
        let rhythm = ThreadActivity::new(thread, segments, stalls).describe(
            &mut task,
            &timeline.covers,
            stalls,
        );
        (task, rhythm)
    }

    fn place(&self, thread: &RecordedThread) -> CpuPlace {
        self.places.get(&thread.tid).copied().unwrap_or(placement::present(thread))
    }

    fn task(&self, thread: &RecordedThread) -> (Task, Rhythm) {
        let (mut task, rhythm) = self.draft(thread).clone();
        let level = self.level(thread);
        let place = self.place(thread);
        task.cpu = place.core;
        task.priority = place.priority;
        if task.uses_gpu() && !task.exempt && (level > 0 || task.always_busy) {
            task.gpu_priority = Some(level);
        }
        (task, rhythm)
    }

    fn remarks(&self, thread: &RecordedThread, task: &Task, rhythm: &Rhythm) -> Remarks {
        let others = self.recording.threads.iter().filter(|other| other.pid != thread.pid);
        let others: Vec<_> = others.map(|other| &other.identity).collect();
        let has_program = thread.identity.exe.is_some();
        let matching = has_program.then(|| matching::tell_apart(&thread.identity, &others));
        let mut namesakes = placement::namesakes(self.recording, thread);
        let is_told_apart = namesakes.all(|other| self.place(other) == self.place(thread));
        Remarks {
            is_ambiguous: matching.as_ref().is_some_and(|matching| !matching.is_unique),
            matching: matching.map(|matching| matching.table),
            keeps_own_place: task.is_real_time() && !(has_program && is_told_apart),
            is_real_time: thread.priority > 0,
            is_pinned: thread.is_pinned,
            has_rule: self.process(thread).is_some(),
            lacks_gpu_priority: task.holds_gpu() && self.level(thread) == 0,
            threads: thread.inner_tids.len(),
            is_unseen: self.is_unseen_exemption(thread),
            jobs: if let Rhythm::Periodic(jobs) = rhythm { Some(jobs.len()) } else { None },
            median_gpu: median(self.segments(thread).iter().map(|it| it.segment.gpu)),
        }
    }

    /// The threads that launch GPU work, and the real-time threads that use the CPU.
    fn threads(&self, left_out: &mut Vec<String>) -> Vec<&'a RecordedThread> {
        let mut threads = Vec::new();
        for thread in &self.recording.threads {
            let cpu = thread.cpu_time();
            let is_real_time = self.place(thread).priority > 0;
            let uses_gpu = !self.segments(thread).is_empty() || self.is_unseen_exemption(thread);
            let is_negligible = cpu <= self.recording.timeline.covers.length() / NEGLIGIBLE;
            if uses_gpu || (is_real_time && !is_negligible) {
                threads.push(thread);
            } else if is_real_time && cpu > 0 {
                let micros = cpu.div_ceil(1000);
                let RecordedThread { name, tid, .. } = thread;
                left_out
                    .push(format!("real-time thread {name:?} ({tid}) ran for only {micros} us"));
            }
        }
        threads.sort_by_key(|thread| Reverse(self.place(thread).priority));
        if threads.len() > MAX_TASKS {
            left_out.push(format!("the lowest {} threads are too many", threads.len() - MAX_TASKS));
            threads.truncate(MAX_TASKS);
        }
        threads
    }

    /// What a person would call its process.
    fn title(&self, thread: &RecordedThread) -> String {
        let program = if thread.tid == thread.pid { None } else { thread.identity.name() };
        let program = program.map(|name| name.to_string_lossy().into_owned());
        let title = self.process(thread).map(|process| process.title.clone());
        Plain(&title.or(program).unwrap_or_else(|| thread.name.clone())).to_string()
    }

    fn add_names(&self, set: &mut TaskSet, threads: &[&RecordedThread]) {
        let mut names = BTreeSet::new();
        for (index, thread) in threads.iter().enumerate() {
            let task = &mut set.tasks[index];
            let title = self.title(thread);
            let is_alone = threads.iter().filter(|other| other.pid == thread.pid).count() == 1;
            // A thread that has no name of its own shows its program's.
            let is_of_program = thread.tid == thread.pid
                || self.process(thread).is_some_and(|it| it.name.starts_with(&thread.name));
            task.name = if is_alone || is_of_program {
                title.clone()
            } else {
                Plain(&thread.name).to_string()
            };
            if task.name.is_empty() || !names.insert(task.name.clone()) {
                task.name = format!("{}-{}", task.name, thread.tid);
            }
            let has_twin = threads.iter().any(|it| it.pid != thread.pid && self.title(it) == title);
            let is_unique = !has_twin && !title.is_empty();
            let process = if is_unique { title } else { format!("{title}-{}", thread.pid) };
            if !thread.name.is_empty() {
                task.thread = Some(thread.name.clone());
            }
            if !is_alone {
                set.add_thread(&process, index);
            }
        }
    }
}

/// The kernels of a segment cannot be told apart, so they are taken to be of like length.
fn estimate_queues(set: &mut TaskSet) {
    for index in 0..set.tasks.len() {
        if set.gpu_siblings(index).next().is_none() {
            continue;
        }
        for segment in &mut set.tasks[index].segments {
            let Segment::Gpu { time, launches, queued, .. } = segment else { continue };
            let estimate = duration(nanos(2 * *time / *launches + QUEUE_TIME));
            if estimate < *time {
                *queued = Some(estimate);
            }
        }
    }
}

/// On one core, an order on the GPU that inverts the CPU's can deadlock, and has no bound.
fn follow_cpu_order(set: &mut TaskSet, left_out: &mut Vec<String>) {
    if set.validate().is_err() {
        left_out.push("the present GPU priorities, which invert the CPU order on a core".into());
        for task in set.tasks.iter_mut().filter(|task| task.has_deadline()) {
            task.gpu_priority = None;
        }
    }
}

fn why_unseen(process: &Process) -> String {
    let why = match process.busy_ns {
        None if process.interposed || process.polled => "is another user's",
        None => "has no interposer",
        Some(_) => "had no whole segment",
    };
    format!("GPU user {:?} ({}, priority {}) {why}", process.title, process.pid, process.priority)
}

/// The threads that launch GPU work, and the real-time threads that use the CPU.
pub fn find_tasks(recording: &Recording) -> Findings {
    let finder = Finder::new(recording);
    let mut left_out = Vec::new();
    let threads = finder.threads(&mut left_out);
    let mut set = settings::of(recording);
    let mut rhythms = Vec::new();
    let mut remarks = Vec::new();
    for thread in &threads {
        let (task, rhythm) = finder.task(thread);
        remarks.push(finder.remarks(thread, &task, &rhythm));
        set.tasks.push(task);
        rhythms.push(rhythm);
    }
    finder.add_names(&mut set, &threads);
    chains::link(&mut set, &rhythms);
    estimate_queues(&mut set);
    set.platform.has_spare_core = set.leaves_spare_core(&recording.cores);
    if !set.tasks.is_empty() {
        follow_cpu_order(&mut set, &mut left_out);
    }
    let is_seen = |process: &&Process| {
        threads.iter().zip(&set.tasks).any(|(it, task)| it.pid == process.pid && task.uses_gpu())
    };
    left_out.extend(recording.processes.values().filter(|it| !is_seen(it)).map(why_unseen));
    Findings { set, remarks, left_out }
}
