//! One process's row in the timeline.

use gpuprio_api::follow::{Span, Track};
use gpuprio_api::timeline::{Turn, overlap};

pub const LEGEND: &str =
    "▂▅█ has the GPU  ░ waits, parked  · parked  - may run unseen  ! missed deadline";
/// The GPU was kept clear for work that was due.
pub const LEAD: char = '>';
const HEIGHTS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// `count` cells of `length` nanoseconds each, from `start`.
#[derive(Clone, Copy)]
pub struct Cells {
    pub start: u64,
    pub length: u64,
    pub count: usize,
}

impl Cells {
    /// The last cells that are complete at `time`. They keep their edges as they scroll.
    pub fn until(time: u64, length: u64, count: usize) -> Self {
        Self { start: (time / length).saturating_sub(count as u64) * length, length, count }
    }

    fn span(&self, index: usize) -> Span {
        let start = self.start + index as u64 * self.length;
        Span::new(start, start + self.length)
    }

    /// How full the weighted spans make each cell.
    fn fill(&self, spans: impl Iterator<Item = (Span, f64)>) -> Vec<f64> {
        let mut cells = vec![0.0; self.count];
        let index = |time: u64| (time.saturating_sub(self.start) / self.length) as usize;
        for (span, weight) in spans {
            for (at, cell) in
                cells.iter_mut().enumerate().take(index(span.end) + 1).skip(index(span.start))
            {
                *cell += weight * overlap(&span, &self.span(at)) as f64 / self.length as f64;
            }
        }
        cells
    }

    /// `known` is the time of which anything is known. Unless the process `is_seen`,
    /// its segments are not.
    pub fn draw(&self, known: &Span, track: &Track, turns: &[Turn], is_seen: bool) -> String {
        let whole = |spans: &[Span]| self.fill(spans.iter().map(|span| (*span, 1.0)));
        let busy = whole(&track.segments);
        let parked = whole(&track.parked);
        let led = whole(&track.leads);
        let held = self.fill(turns.iter().map(|turn| (turn.span, turn.share)));
        let is_due_in = |at: usize| {
            let cell = self.span(at);
            track.misses.iter().any(|miss| (cell.start..cell.end).contains(&miss.end))
        };
        let cell = |at: usize| {
            if overlap(known, &self.span(at)) == 0 {
                ' '
            } else if is_due_in(at) {
                '!'
            } else if held[at] > 0.0 {
                HEIGHTS[((held[at] * 8.0) as usize).min(7)]
            } else if led[at] > 0.0 {
                LEAD
            } else if parked[at] > 0.0 && busy[at] > 0.0 {
                '░'
            } else if parked[at] >= 0.5 {
                '·'
            } else if is_seen {
                ' '
            } else {
                '-'
            }
        };
        (0..self.count).map(cell).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_shows_how_much_of_it_was_held() {
        let mut track = Track {
            segments: vec![Span::new(110, 145)],
            parked: vec![Span::new(120, 140), Span::new(160, 170)],
            ..Track::default()
        };
        let turn = |start, end| Turn {
            pid: 1,
            segment: 0,
            span: Span::new(start, end),
            share: 1.0,
            gpus: gpuprio_core::GpuSet::only(0),
        };
        let cells = Cells::until(189, 10, 8);
        let known = Span::new(110, 189);
        assert_eq!(cells.draw(&known, &track, &[turn(110, 120), turn(140, 145)], true), " █░░▅ · ");
        track.misses = vec![Span::new(110, 135)];
        assert_eq!(cells.draw(&known, &track, &[turn(110, 120)], true), " █░!  · ");
        track.misses.clear();
        track.segments.clear();
        assert_eq!(cells.draw(&known, &track, &[], false), " -··--·-");
    }
}
