//! A thread's activity, cut into jobs.

use super::launchers::Launched;
use crate::activity::CpuClock;
use crate::times::median;
use gpuprio_api::follow::Span;

#[derive(Clone, Copy, Debug)]
pub struct SeenJob<'a> {
    /// From its release until the thread rests.
    pub span: Span,
    /// The thread's CPU time at its release.
    pub cpu_start: u64,
    /// The same at the next one. So what the thread does between jobs counts too.
    pub cpu_end: u64,
    pub segments: &'a [Launched],
}

pub fn starting_in<'a>(segments: &'a [Launched], window: &Span) -> &'a [Launched] {
    let before = |time| segments.partition_point(|it| it.segment.span.start < time);
    &segments[before(window.start)..before(window.end)]
}

impl<'a> SeenJob<'a> {
    fn of(span: Span, clock: &CpuClock, all: &'a [Launched]) -> Self {
        let cpu_start = clock.at(span.start);
        Self { span, cpu_start, cpu_end: cpu_start, segments: starting_in(all, &span) }
    }

    fn cpu(&self) -> u64 {
        self.cpu_end.saturating_sub(self.cpu_start)
    }

    /// The CPU time before its first launch.
    fn head(&self) -> u64 {
        self.segments
            .first()
            .map_or(0, |first| first.burst.cpu_start.saturating_sub(self.cpu_start))
    }

    /// How much it does, in segments or else in CPU time.
    fn size(&self) -> u64 {
        if self.segments.is_empty() { self.cpu() } else { self.segments.len() as u64 }
    }

    /// Splits off the first of `count` jobs that have followed each other without a rest.
    fn take_first(&mut self, count: u64, usual_head: u64, clock: &CpuClock) -> Self {
        let (own, rest) = self.segments.split_at(self.segments.len() / count as usize);
        let (end, cpu_end) = match own.last().zip(rest.first()) {
            Some((last, next)) => {
                let cpu_end =
                    last.burst.cpu_end.max(next.burst.cpu_start.saturating_sub(usual_head));
                (last.segment.span.end, cpu_end)
            }
            None => {
                let cpu_end = self.cpu_start + self.cpu() / count;
                (clock.time_of(cpu_end), cpu_end)
            }
        };
        let end = end.clamp(self.span.start, self.span.end);
        let first = Self { span: Span::new(self.span.start, end), cpu_end, segments: own, ..*self };
        self.span.start = end;
        self.cpu_start = cpu_end;
        self.segments = rest;
        first
    }
}

/// A late job runs into the next. Together they do twice as much, and a start is missing.
fn split_merged<'a>(jobs: &[SeenJob<'a>], clock: &CpuClock) -> Vec<SeenJob<'a>> {
    let gaps = jobs.windows(2).map(|pair| pair[1].span.start - pair[0].span.start);
    let usual_gap = median(gaps).unwrap_or(0).max(1);
    let usual_size = median(jobs.iter().map(SeenJob::size)).unwrap_or(0).max(1);
    let usual_head = median(jobs.iter().map(SeenJob::head)).unwrap_or(0);
    let mut split = Vec::new();
    for (index, job) in jobs.iter().enumerate() {
        let mut job = *job;
        let before = index.checked_sub(1).map(|before| jobs[before].span.start);
        let before = before.unwrap_or(job.span.start.saturating_sub(usual_gap));
        let after = jobs.get(index + 1).map_or(job.span.end + usual_gap, |next| next.span.start);
        let room = ((after - before + usual_gap / 2) / usual_gap).saturating_sub(1);
        let count = room.min((job.size() + usual_size / 3) / usual_size);
        for left in (2..=count).rev() {
            split.push(job.take_first(left, usual_head, clock));
        }
        split.push(job);
    }
    split
}

/// The jobs that were seen whole. For a thread with GPU work, those are the stretches with some.
pub fn find<'a>(
    clock: &CpuClock,
    stretches: &[Span],
    segments: &'a [Launched],
) -> Vec<SeenJob<'a>> {
    // The first may have begun before we looked.
    let jobs = stretches.iter().skip(1).map(|span| SeenJob::of(*span, clock, segments));
    let mut jobs: Vec<_> =
        jobs.filter(|it| it.segments.is_empty() == segments.is_empty()).collect();
    for index in 1..jobs.len() {
        jobs[index - 1].cpu_end = jobs[index].cpu_start;
    }
    jobs.pop();
    split_merged(&jobs, clock)
}
