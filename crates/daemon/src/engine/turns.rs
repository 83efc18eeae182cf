//! Who has lately been busy and not parked, so that a missed deadline can be explained.

use super::MAX_CLIENTS;
use gpuprio_core::{Pid, Time};
use std::collections::VecDeque;
use std::time::Duration;

/// How many turns that have ended are remembered.
const REMEMBERED: usize = 256;

/// The last few processes that had the GPU in some time, and for how long.
pub type Rivals = [Option<(Pid, Duration)>; 4];

/// It allocates only in [`Turns::new`].
pub struct Turns {
    /// Each with its start.
    open: Vec<(Pid, Time)>,
    /// Each with its start and its end, newest first.
    ended: VecDeque<(Pid, Time, Time)>,
}

impl Turns {
    pub fn new() -> Self {
        Self { open: Vec::with_capacity(MAX_CLIENTS), ended: VecDeque::with_capacity(REMEMBERED) }
    }

    pub fn note(&mut self, pid: Pid, has_turn: bool, now: Time) {
        match self.open.iter().position(|(other, _)| *other == pid) {
            None if has_turn => self.open.push((pid, now)),
            Some(index) if !has_turn => {
                let (_, start) = self.open.swap_remove(index);
                self.ended.truncate(REMEMBERED - 1);
                self.ended.push_front((pid, start, now));
            }
            _ => {}
        }
    }

    /// Those other than `pid`, from `start` to `end`.
    pub fn rivals(&self, pid: Pid, start: Time, end: Time) -> Rivals {
        let open = self.open.iter().map(|&(other, from)| (other, from, end));
        let mut rivals = Rivals::default();
        for (other, from, to) in open.chain(self.ended.iter().copied()) {
            let length = to.min(end).saturating_sub(from.max(start));
            let place =
                rivals.iter_mut().find(|rival| rival.is_none_or(|(known, _)| known == other));
            if let Some(place) = place
                && other != pid
                && !length.is_zero()
            {
                place.get_or_insert((other, Duration::ZERO)).1 += length;
            }
        }
        rivals
    }
}
