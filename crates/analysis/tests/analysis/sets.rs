//! Small task sets, in few words.

use gpuprio_analysis::{SAFE, Segment, Task, TaskOutcome, TaskSet, Variant, analyze};
use std::time::Duration;

pub fn ms(time: f64) -> Duration {
    Duration::from_nanos((time * 1e6).round() as u64)
}

pub fn cpu(time: f64) -> Segment {
    Segment::cpu(ms(time))
}

pub fn gpu(time: f64) -> Segment {
    Segment::gpu(ms(time), Duration::ZERO)
}

/// Tasks by period, core and segments, from the highest priority down. ε is 1 ms,
/// linger is 0.2 ms, and the daemon has a core of its own.
pub fn set(tasks: &[(f64, usize, &[Segment])]) -> TaskSet {
    let task = |(rank, (period, core, segments)): (usize, &(f64, usize, &[Segment]))| {
        let priority = (tasks.len() - rank) as u32;
        Task::new(format!("t{rank}"), ms(*period), *core, priority, segments.to_vec())
    };
    let mut set = TaskSet::new(tasks.iter().enumerate().map(task).collect());
    set.daemon_cpu = 9;
    set
}

pub fn safe_bounds(set: &TaskSet, variant: Variant) -> Vec<Option<Duration>> {
    analyze(set, variant, SAFE).unwrap().tasks.iter().map(TaskOutcome::bound).collect()
}
