//! MPCP with one lock: the hybrid analysis of Patel, Baek, Kim and Rajkumar (RTAS 2018).

use super::subject::Subject;
use gpuprio_analysis::equations::{Load, Nanos, releases, times};
use std::cmp::Reverse;

/// The `count` longest of `sections`, which are sorted, and recur as their loads say.
fn longest(sections: &[Load], mut count: u64, window: Nanos) -> Nanos {
    let mut sum = 0;
    for section in sections {
        let taken = count.min(releases(window + section.jitter, section.period));
        sum += times(taken, section.amount);
        count -= taken;
        if count == 0 {
            break;
        }
    }
    sum
}

pub(super) fn response(subject: &Subject<'_>) -> Option<Nanos> {
    let system = subject.system;
    let own = &subject.system.tasks[subject.task];
    let mut higher = Vec::new();
    let mut lower = Vec::new();
    let mut boosted = Vec::new();
    for (index, other) in system.tasks.iter().enumerate() {
        if index == subject.task || !other.uses_gpu() {
            continue;
        }
        let span = subject.responses[index].unwrap_or(other.deadline);
        let jobs = Load::spread(subject.on_cpu(index), span, other.period);
        let sections = || subject.sections(index);
        if other.priority >= own.priority {
            higher.push(Load { amount: other.misc + other.gpu, ..jobs });
            continue;
        }
        if own.uses_gpu() {
            lower.extend(sections().map(|(misc, gpu)| Load { amount: misc + gpu, ..jobs }));
        }
        if other.core == own.core {
            let on_cpu =
                sections().map(|(misc, gpu)| if subject.spins { misc + gpu } else { misc });
            let mut loads: Vec<_> = on_cpu.map(|amount| Load { amount, ..jobs }).collect();
            loads.sort_unstable_by_key(|load| Reverse(load.amount));
            boosted.push(loads);
        }
    }
    lower.sort_unstable_by_key(|load| Reverse(load.amount));
    if !own.uses_gpu() {
        higher.clear();
    }

    // One request waits for one lower section, and for the higher ones that come meanwhile.
    let first = lower.first().map_or(0, |load| load.amount);
    let wait = system.fuel.solve(own.deadline, higher.len(), |window| {
        first + higher.iter().map(|load| load.within(window)).sum::<Nanos>()
    })?;
    subject.solve(&subject.preemptions()?, |window| {
        let by_request = |load: &Load| times(own.segments, load.within(wait.max(1)));
        let direct = higher.iter().map(|load| load.within(window).min(by_request(load)));
        // A lower holder on its core outranks it, at its release and after each request.
        let prioritised = boosted.iter().map(|loads| longest(loads, own.segments + 1, window));
        direct.chain(prioritised).sum::<Nanos>() + longest(&lower, own.segments, window)
    })
}
