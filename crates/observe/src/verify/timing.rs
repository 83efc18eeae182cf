//! The assumptions about times. A time that is a little too long counts only if that repeats,
//! and none counts as far as a stall of the machine explains it.

use super::binding::Bindings;
use super::{BoundAssumption, Departure};
use crate::Stalls;
use crate::segments::SeenSegment;
use crate::times::{MILLISECOND, duration, nanos};
use gpuprio_analysis::{Invalid, SAFE, Segment, Task, TaskSet, Variant, analyze};
use gpuprio_api::follow::Span;
use gpuprio_api::timeline::Timeline;
use std::time::Duration;

/// Any time may be longer than stated by this much, and by one part in so many.
const SLACK: u64 = MILLISECOND / 2;
const SLACK_DIVISOR: u64 = 10;
/// An excess of this much counts at once. A stall that long does not go unnoticed.
const GROSS: u64 = 13 * MILLISECOND;
/// One of this much counts if there are two.
const LARGE: u64 = 5 * MILLISECOND;
/// A smaller one counts if so many of the last so many have one.
const REPEATS: usize = 4;
const LAST: usize = 5;
/// A clock may be fast by one part in so many.
const DRIFT_DIVISOR: u64 = 100;
/// Jobs that come early over fewer periods than this show no rate.
const FEWEST_PERIODS: u64 = 4;

/// A time that was seen, beside the most that the task set allows.
#[derive(Clone, Copy, PartialEq)]
struct Measured {
    seen: u64,
    allowed: u64,
    /// When a stall could have caused the difference.
    span: Span,
}

/// The task set with one choice of GPU priorities, and its bounds.
pub struct Candidate {
    pub set: TaskSet,
    bounds: Vec<Option<Duration>>,
}

impl Candidate {
    pub fn new(set: TaskSet, variant: Variant) -> Result<Self, Invalid> {
        let report = analyze(&set, variant, SAFE)?;
        Ok(Self { bounds: report.tasks.iter().map(|task| task.bound()).collect(), set })
    }
}

pub struct Timing<'a> {
    pub candidate: &'a Candidate,
    pub variant: Variant,
    pub timeline: &'a Timeline,
    pub stalls: &'a Stalls,
}

/// Segments that follow each other within `linger` are one claim on the GPU.
fn claims(segments: &[SeenSegment], linger: u64) -> Vec<SeenSegment> {
    let mut claims = Vec::<SeenSegment>::new();
    for segment in segments {
        match claims.last_mut() {
            Some(last) if segment.span.start < last.span.end + linger => {
                last.span.end = last.span.end.max(segment.span.end);
                last.gpu += segment.gpu;
            }
            _ => claims.push(*segment),
        }
    }
    claims
}

/// The rate for this period, to three digits.
fn hertz(period: u64) -> f64 {
    let rate = 1e9 / period.max(1) as f64;
    format!("{rate:.2e}").parse().unwrap_or(rate)
}

/// How often one job can wait for the GPU.
fn most_waits(task: &Task) -> usize {
    let of_segment = |segment: &Segment| match *segment {
        Segment::Gpu { launches, gap: None, .. } => launches as usize,
        Segment::Gpu { .. } => 1,
        Segment::Cpu { .. } => 0,
    };
    task.segments.iter().map(of_segment).sum()
}

/// Its CPU time that lies inside what the daemon sees as its segments.
fn cpu_inside(task: &Task, variant: Variant) -> u64 {
    let of_segment = |segment: &Segment| match *segment {
        Segment::Gpu { misc, .. } => nanos(misc),
        Segment::Cpu { time, .. } if task.is_polled(variant) => nanos(time),
        Segment::Cpu { .. } => 0,
    };
    task.segments.iter().map(of_segment).sum()
}

impl Timing<'_> {
    fn task(&self, index: usize) -> &Task {
        &self.candidate.set.tasks[index]
    }

    /// The worst of these that counts, if any does. They are in order of time.
    fn worst(&self, measured: impl Iterator<Item = Measured>) -> Option<Measured> {
        let excess = |one: &Measured| {
            let tolerated = one.allowed + one.allowed / SLACK_DIVISOR + SLACK;
            one.seen.saturating_sub(tolerated + self.stalls.during(&one.span))
        };
        let measured: Vec<_> = measured.collect();
        let repeats = measured.iter().rev().take(LAST).filter(|one| excess(one) > 0).count();
        let mut large: Vec<_> = measured.iter().filter(|one| excess(one) >= LARGE).collect();
        // One late release makes several that follow it early.
        large.dedup_by_key(|one| one.span);
        let has_two = large.len() > 1;
        let worst = measured.into_iter().max_by_key(excess)?;
        (repeats >= REPEATS || has_two || excess(&worst) >= GROSS).then_some(worst)
    }

    fn response(&self, index: usize) -> u64 {
        nanos(self.candidate.bounds[index].unwrap_or(self.task(index).deadline))
    }

    /// How late a release can come, with what it inherits.
    fn jitter(&self, index: usize) -> u64 {
        let lateness = |before| nanos(self.task(before).jitter) + self.response(before);
        nanos(self.task(index).jitter)
            + self.candidate.set.ancestors(index).map(lateness).sum::<u64>()
    }

    /// The GPU time of each segment, with those before it that must be of the same job.
    fn gpu_time(&self, index: usize, segments: &[SeenSegment]) -> Option<String> {
        let task = self.task(index);
        let allowed = nanos(task.gpu_time()) + cpu_inside(task, self.variant);
        let reach = nanos(task.period).saturating_sub(self.jitter(index) + self.response(index));
        let measure = |(last, segment): (usize, &SeenSegment)| {
            let earlier = segments[..last].iter().rev().take(most_waits(task) - 1);
            let of_job = earlier.take_while(|other| segment.span.start - other.span.start < reach);
            let start = of_job.clone().last().unwrap_or(segment).span.start;
            let seen = segment.gpu + of_job.map(|other| other.gpu).sum::<u64>();
            Measured { seen, allowed, span: Span::new(start, segment.span.end) }
        };
        let worst = self.worst(segments.iter().enumerate().map(measure))?;
        Some(format!("a job had the GPU for {:?}, not {:?}", duration(worst.seen), task.gpu_time()))
    }

    /// A launch can come as late as the job's release, and then as its response, allow.
    fn arrivals(&self, index: usize, claims: &[SeenSegment]) -> Option<String> {
        let task = self.task(index);
        let per_job = most_waits(task);
        let period = nanos(task.period) - nanos(task.period) / DRIFT_DIVISOR;
        let inside = self.response(index).saturating_sub(nanos(task.shortest_gpu_segment()));
        let allowed = self.jitter(index) + inside;
        let mut measured = Vec::<Measured>::new();
        // For each claim, when it was due at the earliest, and which launch that follows from.
        let mut dues = Vec::<(u64, u64)>::new();
        for (number, claim) in claims.iter().enumerate() {
            let start = claim.span.start;
            let earlier = number.checked_sub(per_job).map(|earlier| dues[earlier]);
            let (due, cause) = earlier.map_or((0, start), |(due, cause)| (due + period, cause));
            let span = Span::new(cause.saturating_sub(allowed + MILLISECOND), cause);
            measured.push(Measured { seen: due.saturating_sub(start), allowed, span });
            dues.push(if due > start { (due, cause) } else { (start, start) });
        }
        let worst = self.worst(measured.iter().copied())?;
        let early = &claims[measured.iter().position(|one| *one == worst)?];
        let length = early.span.start - worst.span.end;
        let periods = (length + worst.seen) / period;
        if periods < FEWEST_PERIODS {
            let lead = duration(worst.seen - allowed);
            return Some(format!("a job came {lead:?} too early for its `period` and `jitter`"));
        }
        let stated = hertz(nanos(task.period));
        Some(format!("it runs at {} Hz, not {stated}", hertz(length / periods)))
    }

    fn gpu_response(&self, index: usize, segments: &[SeenSegment]) -> Option<String> {
        let bound = self.candidate.bounds[index].or(self.task(index).assumed_response())?;
        let measure = |segment: &SeenSegment| Measured {
            seen: segment.span.length(),
            allowed: nanos(bound),
            span: segment.span,
        };
        let worst = self.worst(segments.iter().map(measure))?;
        Some(format!("its GPU work took {:?}, over its bound of {bound:?}", duration(worst.seen)))
    }

    fn wait(&self, index: usize, segments: &[SeenSegment]) -> Option<String> {
        let runs = || segments.iter().filter_map(|segment| segment.burst);
        let spun: u64 = runs().map(|run| run.waiting).sum();
        let waited: u64 = runs().map(|run| run.end - run.start).sum();
        let spins = spun > LARGE && 2 * spun > waited;
        (spins && !self.task(index).spins(self.variant))
            .then(|| "it spins while it waits for the GPU, but is taken to sleep".into())
    }

    fn of_task(
        &self,
        index: usize,
        segments: &[SeenSegment],
    ) -> Vec<(BoundAssumption, Option<String>)> {
        let task = self.task(index);
        let is_explicit = segments.iter().any(|segment| segment.span.explicit);
        let holding = (is_explicit && !task.explicit)
            .then(|| "it marks explicit segments, in which it holds the GPU without work".into());
        let claims = claims(segments, nanos(self.candidate.set.least_linger()));
        vec![
            (BoundAssumption::IdleHolding, holding),
            (BoundAssumption::GpuTime, self.gpu_time(index, segments)),
            (BoundAssumption::Arrivals, self.arrivals(index, &claims)),
            (BoundAssumption::Wait, self.wait(index, segments)),
            (BoundAssumption::Response, self.gpu_response(index, segments)),
        ]
    }

    /// A process whose segment does not end shows no segment to measure.
    fn endless_segment(&self, pid: i32, longest_job: u64) -> Option<String> {
        let track = self.timeline.tracks.get(&pid)?;
        let span = *track.segments.last().filter(|span| span.open)?;
        let last_run = track.bursts.last().map_or(0, |run| run.end);
        let span = Span::new(span.start.max(last_run), span.end);
        let measured = Measured { seen: span.length(), allowed: 2 * longest_job, span };
        let worst = self.worst([measured].into_iter())?;
        Some(format!("its process has held the GPU for {:?} without an end", duration(worst.seen)))
    }

    fn updates(&self) -> Option<Departure> {
        let epsilon = self.candidate.set.epsilon;
        let measure =
            |call: &Span| Measured { seen: call.length(), allowed: nanos(epsilon), span: *call };
        let worst = self.worst(self.timeline.calls.iter().map(measure))?;
        let detail =
            format!("an update took {:?}, but `epsilon` is {epsilon:?}", duration(worst.seen));
        Some(Departure { task: None, assumption: BoundAssumption::Platform, detail })
    }

    pub fn departures(&self, bindings: &Bindings<'_>) -> Vec<Departure> {
        let set = &self.candidate.set;
        let mut departures = Vec::from_iter(self.updates());
        for (index, (task, binding)) in set.tasks.iter().zip(&bindings.0).enumerate() {
            let is_counted_on = task.has_deadline() || task.assumed_response().is_some();
            let Some(binding) = binding else { continue };
            if !is_counted_on || !task.uses_gpu() {
                continue;
            }
            let mut findings = self.of_task(index, &binding.segments);
            let threads = || set.gpu_siblings(index).chain([index]);
            if threads().all(|thread| self.task(thread).has_deadline()) {
                let longest = threads().map(|thread| self.response(thread)).sum();
                findings.push((
                    BoundAssumption::GpuTime,
                    self.endless_segment(binding.process.pid, longest),
                ));
            }
            for (assumption, detail) in findings {
                let task = Some(task.name.clone());
                departures.extend(detail.map(|detail| Departure { task, assumption, detail }));
            }
        }
        departures
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is said of a task of 15 Hz whose jobs start at these milliseconds.
    fn arrivals(starts: impl Iterator<Item = u64>) -> Option<String> {
        let work = vec![Segment::gpu(Duration::from_millis(1), Duration::ZERO)];
        let set = TaskSet::new(vec![Task::new("a", Duration::from_secs(1) / 15, 1, 9, work)]);
        let variant = Variant::IoctlSuspend;
        let candidate = &Candidate::new(set, variant).unwrap();
        let claim = |start| {
            let span = Span::new(start * MILLISECOND, (start + 1) * MILLISECOND);
            SeenSegment { span, gpu: MILLISECOND, is_stalled: false, burst: None }
        };
        let (timeline, stalls) = &Default::default();
        Timing { candidate, variant, timeline, stalls }
            .arrivals(0, &Vec::from_iter(starts.map(claim)))
    }

    #[test]
    fn a_task_that_is_too_fast_is_told_from_one_early_job() {
        assert_eq!(arrivals((0..30).map(|job| 67 * job)), None);
        assert_eq!(arrivals((0..30).map(|job| 50 * job)).unwrap(), "it runs at 20 Hz, not 15");
        let early = arrivals([0, 67, 134, 150].into_iter()).unwrap();
        assert_eq!(early, "a job came 49ms too early for its `period` and `jitter`");
    }
}
