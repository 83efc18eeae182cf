//! Reads the jobs that one client marks. This goes by the client's own times, so one that lies
//! only falsifies its own figures.

use crate::activity::ActivitySource;
use gpuprio_api::follow::{Job, Span};
use gpuprio_api::status::Jobs;
use gpuprio_shared::{JobMark, OPEN_JOBS};
use std::collections::BTreeMap;
use std::sync::Arc;

/// A client takes the time of an end a moment before it writes that down.
const SETTLING_NS: u64 = 1_000_000;

struct OpenJob {
    mark: JobMark,
    has_missed: bool,
}

pub struct JobReader {
    source: Arc<ActivitySource>,
    /// How many marks are dealt with.
    known: u64,
    /// By their numbers.
    open: BTreeMap<u64, OpenJob>,
    /// By the index of their name.
    figures: BTreeMap<usize, Jobs>,
}

#[derive(Default)]
pub struct NewJobs {
    /// Those that have ended since the last look, and those that are open.
    pub jobs: Vec<Job>,
    /// Those that have only now been found to be late.
    pub late: Vec<Job>,
    /// How many marks were overwritten unread.
    pub lost: u64,
}

impl JobReader {
    pub fn new(source: &Arc<ActivitySource>) -> Self {
        Self { source: Arc::clone(source), known: 0, open: [].into(), figures: [].into() }
    }

    pub fn reads(&self, source: &Arc<ActivitySource>) -> bool {
        Arc::ptr_eq(&self.source, source)
    }

    pub fn has_marks(&self) -> bool {
        self.source.marks_jobs()
    }

    /// Adds `job` to `news` as it stands at `end`.
    fn note(&mut self, job: &mut OpenJob, end: u64, deadline: Option<u64>, news: &mut NewJobs) {
        let JobMark { number, name, release, begin, .. } = job.mark;
        let is_open = job.mark.end.is_none();
        let board = &self.source.page().jobs;
        let figures = (self.figures.entry(name))
            .or_insert_with(|| Jobs { name: board.name(name), ..Jobs::default() });
        let span = Span { open: is_open, ..Span::new(release, end) };
        let seen = Job { name: figures.name.clone(), number, span, begin };
        let certain = span.length().saturating_sub(if is_open { SETTLING_NS } else { 0 });
        if !job.has_missed && deadline.is_some_and(|deadline| certain > deadline) {
            job.has_missed = true;
            figures.deadline_misses += 1;
            news.late.push(seen.clone());
        }
        if !is_open {
            figures.times.add(span.length());
        }
        news.jobs.push(seen);
    }

    /// `now` must have been read before this call. Times are in nanoseconds.
    pub fn read(&mut self, deadline: Option<u64>, now: u64) -> NewJobs {
        let board = &self.source.page().jobs;
        let count = board.count();
        let known = std::mem::replace(&mut self.known, count);
        let latest = gpuprio_linux::clock::nanos(gpuprio_linux::clock::now());
        let marks: Vec<_> = board.read(known..count, latest).collect();
        let lost = count.saturating_sub(known).min(u32::MAX.into()) - marks.len() as u64;
        let mut news = NewJobs { lost, ..NewJobs::default() };
        let mut open = std::mem::take(&mut self.open);
        for mark in marks {
            let has_missed = open.remove(&mark.number).is_some_and(|job| job.has_missed);
            let mut job = OpenJob { mark, has_missed };
            match mark.end {
                Some(end) => self.note(&mut job, end, deadline, &mut news),
                None => drop(open.insert(mark.number, job)),
            }
            if open.len() > OPEN_JOBS {
                open.pop_first();
            }
        }
        if lost > 0 {
            // The end of any earlier job may be among those.
            let first = news.jobs.first().map_or(u64::MAX, |job| job.number);
            open.retain(|number, _| *number > first);
        }
        for job in open.values_mut() {
            self.note(job, now.max(job.mark.begin), deadline, &mut news);
        }
        self.open = open;
        news
    }

    pub fn figures(&self) -> Vec<Jobs> {
        let complete = |(name, figures): (&usize, &Jobs)| Jobs {
            ended: self.source.page().jobs.ended(*name),
            open: self.open.values().filter(|job| job.mark.name == *name).count() as u64,
            ..figures.clone()
        };
        // Two names can come to the same text, and a metric must not be there twice.
        let named = self.figures.iter().map(complete).map(|jobs| (jobs.name.clone(), jobs));
        BTreeMap::from_iter(named).into_values().collect()
    }
}
