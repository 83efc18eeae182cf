//! Which thread has launched each segment, and what that cost it on the CPU.

use super::{RecordedThread, Recording};
use crate::Stalls;
use crate::activity::CpuClock;
use crate::segments::{self, SeenSegment};
use gpuprio_api::follow::Span;
use gpuprio_core::LaunchBurst;
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// A segment whose thread is known.
#[derive(Clone, Copy, Debug)]
pub struct Launched {
    pub segment: SeenSegment,
    /// As the thread has reported it, or else as its activity suggests. Its CPU times are
    /// those of the thread's [`CpuClock`].
    pub burst: LaunchBurst,
}

fn was_active(thread: &RecordedThread, time: u64) -> bool {
    let begun = thread.activations.partition_point(|it| it.span.start <= time);
    thread.activations[..begun].last().is_some_and(|last| time <= last.span.end)
}

/// The thread that was most often at work when a segment began.
fn likely_launcher<'a>(
    threads: impl Iterator<Item = &'a RecordedThread>,
    segments: &[SeenSegment],
) -> Option<&'a RecordedThread> {
    threads.max_by_key(|thread| {
        let hits = segments.iter().filter(|segment| was_active(thread, segment.span.start));
        (hits.count(), thread.priority, Reverse(thread.tid))
    })
}

fn guessed_burst(clock: &CpuClock, span: &Span) -> LaunchBurst {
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
fn since_found(
    thread: &RecordedThread,
    segments: &[SeenSegment],
    stalls: &Stalls,
) -> Vec<Launched> {
    let clock = CpuClock::of(&thread.activations, stalls);
    let earlier = segments.partition_point(|segment| segment.span.start < thread.found);
    let launched = |segment: &SeenSegment| {
        let burst = match segment.burst {
            Some(it) => {
                LaunchBurst { cpu_start: clock.at(it.start), cpu_end: clock.at(it.end), ..it }
            }
            None => guessed_burst(&clock, &segment.span),
        };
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
            let own = segment
                .burst
                .and_then(|burst| threads().find(|it| it.inner_tids.contains(&burst.thread)));
            if own.is_none() {
                segment.burst = None;
            }
            shares.entry(own.unwrap_or(likely).tid).or_default().push(segment);
        }
        for thread in threads() {
            if let Some(segments) = shares.get(&thread.tid) {
                by_thread.insert(thread.tid, since_found(thread, segments, &recording.stalls));
            }
        }
    }
    by_thread
}
