//! Which thread has launched each segment, and what that cost it on the CPU.

use super::{CpuSample, Recording, SampledThread};
use crate::segments::{self, SeenSegment};
use gpuprio_api::follow::Span;
use gpuprio_core::LaunchBurst;
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// A segment whose thread is known.
#[derive(Clone, Copy, Debug)]
pub struct Launched {
    pub segment: SeenSegment,
    /// As the thread has reported it, or else as its samples suggest.
    pub burst: LaunchBurst,
}

/// A thread's CPU time, as far as its samples show it.
pub struct SampledClock<'a> {
    pub samples: &'a [CpuSample],
    /// Before each sample, and after the last.
    readings: Vec<u64>,
}

impl<'a> SampledClock<'a> {
    pub fn of(thread: &'a SampledThread) -> Self {
        let mut readings = vec![thread.cpu_when_found];
        for sample in &thread.samples {
            readings.push(readings[readings.len() - 1] + sample.cpu);
        }
        Self { samples: &thread.samples, readings }
    }

    /// At the last look up to `time`.
    pub fn at(&self, time: u64) -> u64 {
        self.readings[self.samples.partition_point(|sample| sample.span.end <= time)]
    }

    pub fn during(&self, span: &Span) -> u64 {
        self.at(span.end) - self.at(span.start)
    }

    /// The first look at which it had reached `reading`.
    pub fn time_of(&self, reading: u64) -> u64 {
        let index = self.readings.partition_point(|earlier| *earlier < reading);
        self.samples.get(index.saturating_sub(1)).map_or(0, |sample| sample.span.end)
    }
}

fn was_active(thread: &SampledThread, time: u64) -> bool {
    let next = thread.samples.partition_point(|sample| sample.span.end < time);
    thread.samples.get(next).is_some_and(|sample| sample.span.start <= time)
}

/// The thread that was most often at work when a segment began.
fn likely_launcher<'a>(
    threads: impl Iterator<Item = &'a SampledThread>,
    segments: &[SeenSegment],
) -> Option<&'a SampledThread> {
    threads.max_by_key(|thread| {
        let hits = segments.iter().filter(|segment| was_active(thread, segment.span.start));
        (hits.count(), thread.priority, Reverse(thread.tid))
    })
}

fn guessed_run(clock: &SampledClock<'_>, span: &Span) -> LaunchBurst {
    let mut burst = LaunchBurst {
        launches: span.launches.try_into().unwrap_or(u32::MAX),
        cpu_start: clock.at(span.start),
        ..LaunchBurst::default()
    };
    let used = clock.during(span).min(span.length());
    burst.cpu_end = burst.cpu_start + used;
    let is_spinning = 2 * used > span.length();
    burst.launching = match span.launches > 1 || span.explicit {
        true if !is_spinning => used,
        _ => span.pauses.min(used),
    };
    burst.waiting = if is_spinning { used - burst.launching } else { 0 };
    burst
}

/// Segments from before the thread was found would look like jobs without CPU time.
/// The last one always stays.
fn since_found(thread: &SampledThread, segments: &[SeenSegment]) -> Vec<Launched> {
    let clock = SampledClock::of(thread);
    let earlier = segments.partition_point(|segment| segment.span.start < thread.found);
    let launched = |segment: &SeenSegment| {
        let burst = segment.burst.unwrap_or_else(|| guessed_run(&clock, &segment.span));
        Launched { segment: *segment, burst }
    };
    segments[earlier.min(segments.len().saturating_sub(1))..].iter().map(launched).collect()
}

/// The segments of each thread that has any, by its id. Those of a thread that ended before it
/// was found go to the one that is likeliest to have launched them.
pub fn by_thread(recording: &Recording) -> BTreeMap<i32, Vec<Launched>> {
    let mut by_thread = BTreeMap::new();
    for (pid, segments) in segments::by_process(&recording.timeline, &recording.stalls) {
        let threads = || recording.threads.iter().filter(|thread| thread.pid == pid);
        let Some(likely) = likely_launcher(threads(), &segments) else { continue };
        let mut shares = BTreeMap::<_, Vec<_>>::new();
        for mut segment in segments {
            let own =
                segment.burst.and_then(|burst| threads().find(|it| it.inner_tid == burst.thread));
            if own.is_none() {
                segment.burst = None;
            }
            shares.entry(own.unwrap_or(likely).tid).or_default().push(segment);
        }
        for thread in threads() {
            if let Some(segments) = shares.get(&thread.tid) {
                by_thread.insert(thread.tid, since_found(thread, segments));
            }
        }
    }
    by_thread
}
