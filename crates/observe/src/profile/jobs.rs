//! A thread's activity, cut into jobs.

use super::launchers::{Launched, SampledClock};
use crate::times::{MILLISECOND, median};
use gpuprio_api::follow::Span;

/// A shorter rest does not end a job.
const REST: u64 = MILLISECOND / 2;

#[derive(Clone, Copy, Debug)]
pub struct SeenJob<'a> {
    /// From its release, as far as that can be told, until the thread rests.
    pub span: Span,
    /// The thread's CPU time at its release.
    pub cpu_start: u64,
    /// The same at the next one. So what the thread does between jobs counts too.
    pub cpu_end: u64,
    pub segments: &'a [Launched],
}

/// The stretches in which the thread or its GPU work is active.
pub fn bursts(clock: &SampledClock<'_>, segments: &[Launched]) -> Vec<Span> {
    let mut spans: Vec<_> = clock.samples.iter().map(|sample| sample.span).collect();
    spans.extend(segments.iter().map(|launched| launched.segment.span));
    spans.sort_by_key(|span| span.start);
    let mut bursts = Vec::<Span>::new();
    for span in spans {
        match bursts.last_mut() {
            Some(last) if span.start <= last.end + REST => last.end = last.end.max(span.end),
            _ => bursts.push(Span::new(span.start, span.end)),
        }
    }
    bursts
}

pub fn starting_in<'a>(segments: &'a [Launched], window: &Span) -> &'a [Launched] {
    let before = |time| segments.partition_point(|it| it.segment.span.start < time);
    &segments[before(window.start)..before(window.end)]
}

/// A burst ends up to one sample after its job. The CPU time in that sample says more.
fn end_of_work(burst: &Span, clock: &SampledClock<'_>, segments: &[Launched]) -> u64 {
    let seen = clock.samples.partition_point(|sample| sample.span.end <= burst.end);
    let on_cpu = clock.samples[..seen].last().map(|last| last.span.start + last.cpu);
    let on_gpu = segments.last().map(|last| last.segment.span.end);
    on_cpu.max(on_gpu).map_or(burst.end, |end| end.min(burst.end))
}

impl<'a> SeenJob<'a> {
    /// A burst begins up to one sample before its job. The CPU time that the thread has used
    /// by the first look, and by its first launch, says more.
    fn of(burst: &Span, clock: &SampledClock<'_>, all: &'a [Launched]) -> Self {
        let segments = starting_in(all, burst);
        let cpu_start = clock.at(burst.start);
        let first = clock.samples.partition_point(|sample| sample.span.end <= burst.start);
        let by_look = clock.samples.get(first).map(|it| it.span.end.saturating_sub(it.cpu));
        let by_launch = segments.first().map(|first| {
            first.segment.span.start.saturating_sub(first.burst.cpu_start.saturating_sub(cpu_start))
        });
        let start = by_look.into_iter().chain(by_launch).min().unwrap_or(0).max(burst.start);
        let span = Span::new(start, end_of_work(burst, clock, segments).max(start));
        Self { span, cpu_start, cpu_end: cpu_start, segments }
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
    fn take_first(&mut self, count: u64, usual_head: u64, clock: &SampledClock<'_>) -> Self {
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
fn split_merged<'a>(jobs: &[SeenJob<'a>], clock: &SampledClock<'_>) -> Vec<SeenJob<'a>> {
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

/// The jobs that were seen whole. For a thread with GPU work, those are the bursts with some.
pub fn find<'a>(
    clock: &SampledClock<'_>,
    bursts: &[Span],
    segments: &'a [Launched],
) -> Vec<SeenJob<'a>> {
    // The first may have begun before we looked.
    let jobs = bursts.iter().skip(1).map(|burst| SeenJob::of(burst, clock, segments));
    let mut jobs: Vec<_> =
        jobs.filter(|it| it.segments.is_empty() == segments.is_empty()).collect();
    for index in 1..jobs.len() {
        jobs[index - 1].cpu_end = jobs[index].cpu_start;
    }
    jobs.pop();
    split_merged(&jobs, clock)
}
