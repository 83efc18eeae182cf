//! What a thread needs, as a task of the analysis.

use super::jobs::{self, SeenJob, starting_in};
use super::launchers::Launched;
use super::{RecordedThread, arrivals};
use crate::Stalls;
use crate::activity::{CpuClock, stretches};
use crate::stalls::prefer_unstalled;
use crate::times::{MILLISECOND, duration};
use gpuprio_analysis::{MAX_LAUNCHES, Segment, Task, Wait};
use gpuprio_api::follow::Span;
use std::time::Duration;

/// Any further GPU segments of a job are written as one.
const MOST_SEGMENTS: usize = 32;
/// The shortest window for a thread that has no period.
const LEAST_WINDOW: u64 = 10 * MILLISECOND;
/// Nothing says when the work of such a thread is due.
const LAX_DEADLINE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rhythm {
    /// From the release of each job to its end.
    Periodic(Vec<Span>),
    Irregular,
    AlwaysBusy,
}

/// One GPU segment and the CPU time before it, in one job or at most in all.
#[derive(Clone, Copy, Default)]
struct Step {
    cpu_before: u64,
    gpu: u64,
    best: u64,
    misc: u64,
    launches: u64,
    /// `None` if the thread may wait between its launches.
    gap: Option<u64>,
    is_stalled: bool,
}

impl Step {
    fn of(launched: &Launched, cpu_before: u64) -> Self {
        let Launched { segment, burst } = launched;
        Self {
            cpu_before,
            gpu: segment.gpu,
            best: segment.gpu,
            misc: burst.launching,
            launches: burst.launches.into(),
            gap: segment.burst.map(|burst| burst.gap),
            is_stalled: segment.is_stalled,
        }
    }

    fn then(self, next: Self) -> Self {
        Self {
            gpu: self.gpu + next.gpu,
            best: self.best + next.best,
            misc: self.misc + next.cpu_before + next.misc,
            launches: self.launches + next.launches,
            gap: None,
            is_stalled: self.is_stalled || next.is_stalled,
            ..self
        }
    }

    /// The most of each figure. The times that a stall has touched count only if there are no others.
    fn most(steps: Vec<Self>) -> Self {
        let cpu_before = steps.iter().map(|step| step.cpu_before).max().unwrap_or(0);
        let launches = steps.iter().map(|step| step.launches).max().unwrap_or(0);
        let larger = |one: Self, other: Self| Self {
            gpu: one.gpu.max(other.gpu),
            best: one.best.min(other.best),
            misc: one.misc.max(other.misc),
            gap: one.gap.zip(other.gap).map(|(one, other)| one.max(other)),
            ..one
        };
        let reliable = prefer_unstalled(steps, |step| step.is_stalled);
        Self { cpu_before, launches, ..reliable.into_iter().reduce(larger).unwrap_or_default() }
    }

    fn add_to(&self, task: &mut Task) {
        add_cpu(task, self.cpu_before);
        let launches = self.launches.clamp(1, MAX_LAUNCHES.into()) as u32;
        let gap = if launches > 1 { self.gap.map(duration) } else { None };
        let time = duration(self.gpu.max(1));
        let best = duration(self.best.max(1)).min(time);
        let misc = duration(self.misc);
        task.segments.push(Segment::Gpu { time, best, misc, launches, gap, queued: None });
    }
}

fn add_cpu(task: &mut Task, time: u64) {
    if time > 0 || task.segments.is_empty() {
        task.segments.push(Segment::cpu(duration(time)));
    }
}

/// All that is known of one thread.
pub struct ThreadActivity<'a> {
    clock: CpuClock,
    segments: &'a [Launched],
    stretches: Vec<Span>,
    spins: bool,
}

impl<'a> ThreadActivity<'a> {
    pub fn new(thread: &'a RecordedThread, segments: &'a [Launched], stalls: &Stalls) -> Self {
        let clock = CpuClock::of(&thread.activations, stalls);
        let stretches = stretches(&thread.activations, segments.iter().map(|it| it.segment.span));
        let spun: u64 = segments.iter().map(|launched| launched.burst.waiting).sum();
        let waited = |it: &Launched| it.segment.span.length().saturating_sub(it.burst.launching);
        // One that spins is often preempted meanwhile.
        let spins = 4 * spun > segments.iter().map(waited).sum();
        Self { stretches, clock, segments, spins }
    }

    /// The CPU time that a burst has taken without being work.
    fn spinning(&self, launched: &Launched) -> u64 {
        if self.spins { launched.burst.waiting } else { 0 }
    }

    /// The job's steps, and its CPU time after the last.
    fn steps(&self, job: &SeenJob<'_>) -> (Vec<Step>, u64) {
        let mut steps = Vec::<Step>::new();
        let mut counted = job.cpu_start;
        for launched in job.segments {
            let burst = launched.burst;
            let step = Step::of(launched, burst.cpu_start.saturating_sub(counted));
            counted = counted.max(burst.cpu_start) + burst.launching + self.spinning(launched);
            let last = if job.segments.len() > MOST_SEGMENTS { steps.pop() } else { None };
            steps.push(last.map_or(step, |last| last.then(step)));
        }
        (steps, job.cpu_end.saturating_sub(counted))
    }

    fn add_jobs(&self, task: &mut Task, jobs: &[SeenJob<'_>]) {
        let mut by_place = Vec::<Vec<Step>>::new();
        let mut tail = 0;
        for job in jobs {
            let (steps, after) = self.steps(job);
            by_place.resize(by_place.len().max(steps.len()), Vec::new());
            for (seen, step) in by_place.iter_mut().zip(steps) {
                seen.push(step);
            }
            tail = tail.max(after);
        }
        for seen in by_place {
            Step::most(seen).add_to(task);
        }
        add_cpu(task, tail);
    }

    fn whole(&self) -> Span {
        let start = self.stretches.first().map_or(0, |first| first.start);
        Span::new(start, self.stretches.last().map_or(0, |last| last.end))
    }

    /// The CPU time outside the GPU segments, and the GPU time, of what starts in `window`.
    fn work_in(&self, window: &Span) -> (u64, u64) {
        let segments = starting_in(self.segments, window);
        let inside: u64 = segments.iter().map(|it| it.burst.launching + self.spinning(it)).sum();
        let gpu = segments.iter().map(|launched| launched.segment.gpu).sum();
        (self.clock.during(window).saturating_sub(inside), gpu)
    }

    /// Windows such that any stretch of `length` lies within one.
    fn windows(&self, length: u64) -> impl Iterator<Item = Span> {
        let whole = self.whole();
        let starts = (whole.start..=whole.end).step_by((length / 8) as usize);
        starts.map(move |start| Span::new(start, start + length + length / 8))
    }

    fn most_work(&self, length: u64) -> (u64, u64) {
        let works = self.windows(length).map(|window| self.work_in(&window));
        works.fold((0, 0), |most, work| (most.0.max(work.0), most.1.max(work.1)))
    }

    /// Whether so much `work` in each `period` is not far above the thread's mean.
    fn is_modest(&self, work: u64, period: u64) -> bool {
        let whole = self.whole();
        let (cpu, gpu) = self.work_in(&whole);
        let mean = (cpu + gpu) as f64 / whole.length().max(period) as f64;
        work as f64 / period as f64 <= 3.0 * mean + 0.02
    }

    /// The shortest window in which the most that it did is modest.
    fn window(&self) -> u64 {
        let mut length = LEAST_WINDOW;
        loop {
            let (cpu, gpu) = self.most_work(length);
            let fits = self.is_modest(cpu + gpu, length) && gpu < length;
            if fits || length > self.whole().length() {
                return length;
            }
            length *= 2;
        }
    }

    /// As many segments as any window has. The first is the longest, and all add up to the most.
    fn add_window(&self, task: &mut Task) {
        let length = self.window();
        let (cpu, gpu) = self.most_work(length);
        task.period = duration(length);
        task.sporadic = true;
        task.deadline = task.period.max(LAX_DEADLINE);
        add_cpu(task, cpu);
        let counts = self.windows(length).map(|window| starting_in(self.segments, &window).len());
        let count = counts.max().unwrap_or(0);
        let longest = Step::most(self.segments.iter().map(|it| Step::of(it, 0)).collect());
        let share = gpu.saturating_sub(longest.gpu) / count.saturating_sub(1).max(1) as u64;
        let others = std::iter::repeat(Step { gpu: share, ..longest });
        let steps = [longest].into_iter().chain(others).take(count);
        if count > MOST_SEGMENTS {
            steps.reduce(Step::then).unwrap_or_default().add_to(task);
        } else {
            for step in steps {
                step.add_to(task);
            }
        }
    }

    fn add_round(&self, task: &mut Task) {
        let step = |(index, launched): (usize, &Launched)| {
            let before = self.segments[index.saturating_sub(1)].burst;
            Step::of(launched, launched.burst.cpu_start.saturating_sub(before.cpu_end))
        };
        task.always_busy = true;
        Step::most(self.segments.iter().enumerate().map(step).collect()).add_to(task);
    }

    /// The share of `covers` in which it was active, from when it first was.
    fn busy_share(&self, covers: &Span) -> f64 {
        let active: u64 = self.stretches.iter().map(Span::length).sum();
        active as f64 / covers.end.saturating_sub(self.whole().start).max(1) as f64
    }

    /// Gives `task` its segments, its way to wait and its releases.
    pub fn describe(&self, task: &mut Task, covers: &Span, stalls: &Stalls) -> Rhythm {
        if !self.segments.is_empty() {
            task.wait = Some(if self.spins || task.polled { Wait::Spin } else { Wait::Sleep });
            task.explicit = self.segments.iter().any(|launched| launched.segment.span.explicit);
        }
        let jobs = jobs::find(&self.clock, &self.stretches, self.segments);
        let starts: Vec<_> = jobs.iter().map(|job| job.span.start).collect();
        let largest = jobs.iter().map(|job| job.cpu_end.saturating_sub(job.cpu_start)).max();
        let arrivals = arrivals::fit(&starts, stalls).filter(|arrivals| {
            !self.segments.is_empty() || self.is_modest(largest.unwrap_or(0), arrivals.period)
        });
        if let Some(arrivals) = arrivals {
            task.period = duration(arrivals.period);
            task.deadline = task.period;
            task.jitter = duration(arrivals.jitter);
            self.add_jobs(task, &jobs);
            return Rhythm::Periodic(jobs.iter().map(|job| job.span).collect());
        }
        let least_share = if task.budget.is_some() { 0.5 } else { 0.9 };
        if !self.segments.is_empty() && self.busy_share(covers) > least_share {
            self.add_round(task);
            return Rhythm::AlwaysBusy;
        }
        self.add_window(task);
        Rhythm::Irregular
    }
}
