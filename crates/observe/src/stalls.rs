//! The times at which a hypervisor took a core away. They would pass for GPU time.

use gpuprio_api::follow::Span;
use gpuprio_api::timeline::overlap;

/// The stalls of each core, in order of time.
#[derive(Debug, Default)]
pub struct Stalls(pub Vec<Vec<Span>>);

impl Stalls {
    /// How many there were on all cores.
    pub fn count(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }

    /// The whole length of those that touch `span`, on all cores together.
    pub fn during(&self, span: &Span) -> u64 {
        let of_core = |stalls: &Vec<Span>| {
            let later = &stalls[stalls.partition_point(|stall| stall.end <= span.start)..];
            later.iter().take_while(|stall| stall.start < span.end).map(Span::length).sum::<u64>()
        };
        self.0.iter().map(of_core).sum()
    }

    /// How much of `span` the core has lost that has lost the most.
    pub fn within(&self, span: &Span) -> u64 {
        let of_core = |stalls: &Vec<Span>| {
            let later = &stalls[stalls.partition_point(|stall| stall.end <= span.start)..];
            later.iter().take_while(|it| it.start < span.end).map(|it| overlap(it, span)).sum()
        };
        self.0.iter().map(of_core).max().unwrap_or(0)
    }

    /// Forgets those that ended before `time`.
    pub fn forget_before(&mut self, time: u64) {
        for stalls in &mut self.0 {
            stalls.retain(|stall| stall.end >= time);
        }
    }

    /// Whether any core stalled during `span`.
    pub fn touch(&self, span: &Span) -> bool {
        self.0.iter().any(|stalls| {
            let next = stalls.get(stalls.partition_point(|stall| stall.end <= span.start));
            next.is_some_and(|stall| overlap(stall, span) > 0)
        })
    }
}

/// Leaves out the measurements that a stall has touched, unless there are no others.
pub(crate) fn prefer_unstalled<T>(mut measured: Vec<T>, is_stalled: impl Fn(&T) -> bool) -> Vec<T> {
    if !measured.iter().all(&is_stalled) {
        measured.retain(|one| !is_stalled(one));
    }
    measured
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_stall_touched_counts_only_if_there_is_nothing_else() {
        let stalls = Stalls(vec![vec![], vec![Span::new(10, 20)]]);
        let kept = |spans: &[Span]| prefer_unstalled(spans.to_vec(), |span| stalls.touch(span));
        let touched = Span::new(5, 11);
        let clear = Span::new(20, 30);
        assert_eq!(kept(&[touched, clear]), [clear]);
        assert_eq!(kept(&[touched]), [touched]);
    }
}
