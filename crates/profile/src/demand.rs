//! The most that a thread needs in one job.

use crate::segments::Segment;
use crate::stalls::prefer_unstalled;
use crate::{Sample, jobs};
use gpuprio_protocol::follow::Span;

/// One GPU segment of a job, over all jobs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SegmentDemand {
    /// Its times on the GPU, shortest first. Those that a stall touched count only
    /// if there are no others.
    pub gpu: Vec<u64>,
    /// The most CPU time between its launches.
    pub misc: u64,
    /// The most launches.
    pub launches: u64,
}

/// The most that a thread was seen to need in each period.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    /// If it is not periodic, the length of a window that may lie anywhere.
    pub period: u64,
    /// At least three quarters of its jobs start one period apart.
    pub is_periodic: bool,
    /// How many jobs or windows were seen.
    pub jobs: usize,
    /// It stays runnable while it waits for the GPU.
    pub spins: bool,
    /// Its CPU time outside the GPU segments.
    pub cpu: u64,
    /// The GPU segments of a job, in order.
    pub segments: Vec<SegmentDemand>,
}

fn starting_in<'a, T>(items: &'a [T], window: &Span, start: impl Fn(&T) -> u64) -> &'a [T] {
    let before = |time| items.partition_point(|item| start(item) < time);
    &items[before(window.start)..before(window.end)]
}

fn samples_in<'a>(samples: &'a [Sample], window: &Span) -> &'a [Sample] {
    starting_in(samples, window, |sample| sample.span.start)
}

fn cpu_in(samples: &[Sample], window: &Span) -> u64 {
    samples_in(samples, window).iter().map(|sample| sample.cpu).sum()
}

/// Whether the thread is runnable for more than half of its segments' time.
fn spins(samples: &[Sample], segments: &[Segment]) -> bool {
    let during = segments.iter().flat_map(|segment| samples_in(samples, &segment.span));
    let runnable: u64 =
        during.filter(|sample| sample.is_runnable).map(|sample| sample.span.length()).sum();
    2 * runnable > segments.iter().map(|segment| segment.span.length()).sum()
}

/// The CPU time between a segment's launches, which belongs to it. Spinning is no work.
fn misc(samples: &[Sample], segment: &Span, spins: bool) -> u64 {
    if spins {
        segment.pauses
    } else if segment.launches <= 1 && !segment.explicit {
        0
    } else {
        cpu_in(samples, segment).max(segment.pauses)
    }
}

/// `seen` has the segments that stand at the same place in their jobs.
fn segment_demand(samples: &[Sample], seen: Vec<&Segment>, spins: bool) -> SegmentDemand {
    let misc = seen.iter().map(|segment| misc(samples, &segment.span, spins)).max().unwrap_or(0);
    let launches = seen.iter().map(|segment| segment.span.launches).max().unwrap_or(0);
    let reliable = prefer_unstalled(seen, |segment| segment.is_stalled);
    let mut gpu: Vec<_> = reliable.iter().map(|segment| segment.gpu).collect();
    gpu.sort_unstable();
    SegmentDemand { gpu, misc, launches }
}

/// Both lists are in order of time.
pub(crate) fn demand(samples: &[Sample], segments: &[Segment]) -> Demand {
    let Some(jobs) = jobs::find(samples, segments) else { return Demand::default() };
    let spins = spins(samples, segments);
    let mut most_cpu = 0;
    let mut by_place = Vec::<Vec<&Segment>>::new();
    for window in &jobs.windows {
        let of_job = starting_in(segments, window, |segment| segment.span.start);
        by_place.resize(by_place.len().max(of_job.len()), Vec::new());
        let mut cpu = cpu_in(samples, window);
        for (seen, segment) in by_place.iter_mut().zip(of_job) {
            seen.push(segment);
            let span = &segment.span;
            let in_segment = if spins { span.length() } else { misc(samples, span, spins) };
            cpu = cpu.saturating_sub(in_segment);
        }
        most_cpu = most_cpu.max(cpu);
    }
    Demand {
        period: jobs.period,
        is_periodic: jobs.is_periodic,
        jobs: jobs.windows.len(),
        spins,
        cpu: most_cpu,
        segments: by_place.into_iter().map(|seen| segment_demand(samples, seen, spins)).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    const MS: u64 = jobs::MILLISECOND;

    fn running(start: u64, length: u64) -> impl Iterator<Item = Sample> {
        let sample = |at: u64| Sample {
            span: Span::new(at * MS, (at + 1) * MS),
            cpu: MS,
            is_runnable: true,
        };
        (start..start + length).map(sample)
    }

    fn on_gpu(start: u64, length: u64, gpu: u64) -> Segment {
        Segment {
            span: Span::new(start * MS, (start + length) * MS),
            gpu: gpu * MS,
            is_stalled: gpu > 20,
        }
    }

    #[test]
    fn a_periodic_task_gets_its_period_and_its_longest_job() {
        for spins in [false, true] {
            let releases = (0..20).filter(|job| *job != 7).map(|job| (job, 100 * job + job % 2));
            let on_cpu = |job| 3 + u64::from(job == 5) + if spins { 30 } else { 0 };
            let samples: Vec<_> =
                releases.clone().flat_map(|(job, at)| running(at, on_cpu(job))).collect();
            let segments: Vec<_> = releases
                .map(|(job, at)| on_gpu(at + 3, 30, if job == 9 { 29 } else { 10 + job % 3 }))
                .collect();
            let found = demand(&samples, &segments);
            assert!(found.is_periodic);
            assert_eq!(found.period, 100 * MS);
            assert_eq!(found.spins, spins);
            assert_eq!(found.cpu, 4 * MS);
            let [SegmentDemand { gpu, .. }] = &found.segments[..] else { panic!("{found:?}") };
            assert_eq!(gpu[0], 10 * MS);
            assert_eq!(gpu[gpu.len() - 1], 12 * MS);
        }
    }

    #[test]
    fn no_window_of_an_irregular_task_holds_more_than_its_demand() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20 {
            let mut time = 0;
            let mut burst = || {
                time += random.u64(8..200);
                running(time, random.u64(1..7))
            };
            let samples: Vec<_> = (0..50).flat_map(|_| burst()).collect();
            let found = demand(&samples, &[]);
            let from = |first: &Sample| {
                let window = first.span.start..first.span.start + found.period;
                samples.iter().filter(|sample| window.contains(&sample.span.start)).count() as u64
            };
            assert!(!found.is_periodic);
            assert!(found.cpu >= samples.iter().map(from).max().unwrap() * MS);
        }
    }
}
