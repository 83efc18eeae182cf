//! Brandenburg's partitioned FMLP+ with one lock, in the closed form that Wang et al. use.

use super::subject::Subject;
use gpuprio_analysis::equations::{Demand, Nanos, releases, times};

pub(super) fn response(subject: &Subject<'_>) -> Option<Nanos> {
    let own = &subject.system.tasks[subject.task];
    let mut remote = Vec::new();
    let mut local = Vec::new();
    for (index, other) in subject.system.tasks.iter().enumerate() {
        let longest = || subject.sections(index).map(|(misc, gpu)| misc + gpu).max();
        if other.core != own.core && own.uses_gpu() {
            remote.extend(longest().map(|longest| (other, longest)));
        } else if own.preempts(other) {
            local.extend(longest().map(|longest| (other, longest)));
        }
    }
    subject.solve(&subject.preemptions()?, |window| {
        let requests =
            |other: &Demand| times(releases(window + other.period, other.period), other.segments);
        // In a queue by arrival, each other task is ahead of a request at most once.
        let ahead =
            remote.iter().map(|(other, longest)| (requests(other).min(own.segments), *longest));
        // A lower task on its core can take the lock at its release, and whenever it has to wait.
        let waits = ahead.clone().map(|(count, _)| count).sum::<u64>().min(own.segments);
        let boosted =
            local.iter().map(|(other, longest)| (requests(other).min(1 + waits), *longest));
        ahead.chain(boosted).map(|(count, longest)| times(count, longest)).sum()
    })
}
