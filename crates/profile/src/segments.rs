//! How long each segment had the GPU.

use crate::Stalls;
use crate::timeline::Timeline;
use gpuprio_protocol::follow::Span;
use std::collections::BTreeMap;

/// A segment, and its time on the GPU.
#[derive(Clone, Copy, Debug)]
pub struct Segment {
    pub span: Span,
    pub gpu: u64,
    /// The machine stalled meanwhile, so that time may be too long.
    pub is_stalled: bool,
}

/// Each process's segments that were seen whole, or else its only one, in order of time.
pub fn by_process(timeline: &Timeline, stalls: &Stalls) -> BTreeMap<i32, Vec<Segment>> {
    let mut held = BTreeMap::<_, f64>::new();
    for turn in timeline.turns() {
        *held.entry((turn.pid, turn.segment)).or_default() +=
            turn.share * turn.span.length() as f64;
    }
    let mut by_process = BTreeMap::new();
    for (&pid, track) in &timeline.tracks {
        let mut segments = Vec::new();
        for (index, span) in track.segments.iter().enumerate() {
            let is_whole = span.start >= timeline.covers.start && !span.open;
            if is_whole || track.segments.len() == 1 {
                let held = held.get(&(pid, index)).map_or(0, |time| *time as u64);
                let gpu = held.saturating_sub(span.pauses);
                segments.push(Segment { span: *span, gpu, is_stalled: stalls.touch(span) });
            }
        }
        segments.sort_by_key(|segment| segment.span.start);
        if !segments.is_empty() {
            by_process.insert(pid, segments);
        }
    }
    by_process
}
