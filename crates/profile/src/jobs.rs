//! A thread's activity, cut into jobs.

use crate::Sample;
use crate::segments::Segment;
use gpuprio_protocol::follow::Span;

pub const MILLISECOND: u64 = 1_000_000;
/// A shorter rest does not end a job.
const REST: u64 = MILLISECOND / 2;
/// The shortest window for a thread that has no period.
const LEAST_WINDOW: u64 = 10 * MILLISECOND;

pub struct Jobs {
    /// If the thread is not periodic, the length of a window that may lie anywhere.
    pub period: u64,
    pub is_periodic: bool,
    /// The time of each job.
    pub windows: Vec<Span>,
}

/// The stretches in which the thread or its GPU work is active.
fn bursts(samples: &[Sample], segments: &[Segment]) -> Vec<Span> {
    let mut spans: Vec<_> = samples.iter().map(|sample| sample.span).collect();
    spans.extend(segments.iter().map(|segment| segment.span));
    spans.sort_by_key(|span| span.start);
    let mut bursts = Vec::<Span>::new();
    for span in spans {
        match bursts.last_mut() {
            Some(last) if span.start <= last.end + REST => last.end = last.end.max(span.end),
            _ => bursts.push(span),
        }
    }
    bursts
}

fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

/// The period, if at least three quarters of `starts` keep to one. A job that runs
/// late may hide the next start, and a noisy machine makes some late.
fn period_of(starts: &[u64]) -> Option<u64> {
    let gaps: Vec<_> = starts.windows(2).map(|pair| (pair[1] - pair[0]) as f64).collect();
    if gaps.len() < 3 {
        return None;
    }
    let usual = median(gaps.clone())?;
    let slack = (0.1 * usual).max(1.5 * MILLISECOND as f64).min(usual / 5.0);
    let fits = |gap: f64| (gap - (gap / usual).round().max(1.0) * usual).abs() <= slack;
    if 4 * gaps.iter().filter(|gap| fits(**gap)).count() < 3 * gaps.len() {
        return None;
    }
    // Over many jobs, a start that was seen late matters little.
    let reach = (gaps.len() / 2).min(16);
    let mean_period = |gaps: &[f64]| {
        let periods: f64 = gaps.iter().map(|gap| (gap / usual).round()).sum();
        gaps.iter().sum::<f64>() / periods.max(1.0)
    };
    Some(median(gaps.windows(reach).map(mean_period).collect())? as u64)
}

/// One window for each job that was seen whole. Work that starts between two
/// releases counts toward the job before it.
fn periodic_windows(mut starts: Vec<u64>, period: u64) -> Vec<Span> {
    starts.dedup_by(|next, last| *next - *last < period / 2);
    let mut windows = Vec::new();
    for pair in starts.windows(2) {
        let gap = pair[1] - pair[0];
        let count = ((gap + period / 2) / period).max(1);
        let edge = |index: u64| pair[0] + gap * index / count;
        windows.extend((0..count).map(|index| Span::new(edge(index), edge(index + 1))));
    }
    windows
}

/// Windows such that any stretch of `length` lies within one.
fn sliding_windows(all: Span, length: u64) -> Vec<Span> {
    let starts = (all.start..=all.end).step_by((length / 8) as usize);
    starts.map(|start| Span::new(start, start + length + length / 8)).collect()
}

/// `None` if the thread did nothing.
pub fn find(samples: &[Sample], segments: &[Segment]) -> Option<Jobs> {
    let bursts = bursts(samples, segments);
    let all = Span::new(bursts.first()?.start, bursts.last()?.end);
    // The first may have begun before we looked.
    let starts: Vec<_> = bursts[1..].iter().map(|burst| burst.start).collect();
    if let Some(period) = period_of(&starts) {
        return Some(Jobs { period, is_periodic: true, windows: periodic_windows(starts, period) });
    }
    let longest = segments.iter().map(|segment| segment.gpu).max().unwrap_or(0);
    let mean_gap = if starts.is_empty() { 0 } else { all.length() / bursts.len() as u64 };
    let period = mean_gap.max(LEAST_WINDOW).max(longest);
    Some(Jobs { period, is_periodic: false, windows: sliding_windows(all, period) })
}
