//! The copies that are ahead of the GPU.

use crate::action::Transfer;
use crate::link::Point;
use crate::value::Word;
use std::collections::VecDeque;
use std::ops::Range;

/// Copies whose bytes are in place although the GPU has yet to come to them.
/// A wait for a value must not see those bytes before their time.
#[derive(Default)]
pub struct EarlyCopies(VecDeque<(Range<usize>, Point)>);

impl EarlyCopies {
    pub fn add(&mut self, transfer: &Transfer, end: Point) {
        while self.0.front().is_some_and(|(_, end)| end.is_reached()) {
            self.0.pop_front();
        }
        let start = transfer.target.start.get();
        let span = transfer.target.span(transfer.extent).unwrap_or_default();
        self.0.push_back((start..start.saturating_add(span), end));
    }

    /// The ends of those that write to `word`.
    pub fn writing_to(&self, word: Word) -> Vec<Point> {
        let overlaps = |bytes: &Range<usize>| {
            bytes.start < word.start() + word.size() && word.start() < bytes.end
        };
        self.0.iter().filter(|(bytes, _)| overlaps(bytes)).map(|(_, end)| *end).collect()
    }
}
