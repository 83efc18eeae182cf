//! Which tasks are released by the end of another.
//!
//! Two timers of one period can lie so by chance. So a task is taken to follow another only
//! if its releases stray from their beat, and that one's ends explain how.

use super::demand::Rhythm;
use crate::times::{MILLISECOND, duration, nanos};
use gpuprio_analysis::{Chain, TaskSet};
use gpuprio_api::follow::Span;
use gpuprio_core::percentile;

/// How far a release may lie from the end that has caused it.
const NEAR: u64 = 2 * MILLISECOND;
/// The gaps between releases must differ by this much.
const LEAST_SPREAD: u64 = 3 * MILLISECOND;
const FEWEST_JOBS: usize = 10;

fn strays(jobs: &[Span]) -> bool {
    let gaps = || jobs.windows(2).map(|pair| pair[1].start - pair[0].start);
    let spread = percentile(gaps(), 90).zip(percentile(gaps(), 10)).map(|(high, low)| high - low);
    jobs.len() >= FEWEST_JOBS && spread.is_some_and(|spread| spread >= LEAST_SPREAD)
}

/// Whether nine in ten of `jobs` start as one of `before` ends.
fn follows(jobs: &[Span], before: &[Span]) -> bool {
    let is_near = |job: &&Span| {
        let next = before.get(before.partition_point(|other| other.end + NEAR < job.start));
        next.is_some_and(|other| other.start < job.start && other.end <= job.start + NEAR)
    };
    10 * jobs.iter().filter(is_near).count() >= 9 * jobs.len()
}

fn predecessor(set: &TaskSet, rhythms: &[Rhythm], task: usize) -> Option<usize> {
    let Rhythm::Periodic(jobs) = &rhythms[task] else { return None };
    let period = nanos(set.tasks[task].period);
    let is_it = |other: &usize| {
        let Rhythm::Periodic(before) = &rhythms[*other] else { return false };
        let is_alike = nanos(set.tasks[*other].period).abs_diff(period) < period / 50;
        is_alike && set.root(*other) != task && follows(jobs, before)
    };
    if strays(jobs) { (0..rhythms.len()).find(is_it) } else { None }
}

/// Gives those tasks their `after`, and adds a chain for each last one.
pub fn link(set: &mut TaskSet, rhythms: &[Rhythm]) {
    for task in 0..set.tasks.len() {
        set.tasks[task].after = predecessor(set, rhythms, task);
    }
    for last in 0..set.tasks.len() {
        let root = set.root(last);
        if root == last {
            continue;
        }
        let period = set.tasks[root].period;
        let task = &mut set.tasks[last];
        task.period = period;
        task.deadline = period;
        task.jitter = duration(NEAR);
        if set.tasks.iter().all(|other| other.after != Some(last)) {
            let mut tasks: Vec<_> = [last].into_iter().chain(set.ancestors(last)).collect();
            tasks.reverse();
            let name = format!("{} to {}", set.tasks[root].name, set.tasks[last].name);
            set.chains.push(Chain::new(name, tasks));
        }
    }
}
