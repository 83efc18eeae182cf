//! A report in words: what stands in the way, and what would help.

use crate::output::millis;
use gpuprio_analysis::{Finding, Outcome, Part, TaskSet, Term};

/// What a part is, and how to shrink it.
fn explain(part: &Part, set: &TaskSet) -> (String, String) {
    let who = part.task.map_or(String::new(), |task| format!("{:?}", set.tasks[task].name));
    let fewer = "merge GPU segments, or measure a smaller `epsilon`";
    let (what, cure) = match part.term {
        Term::OwnCpu => ("its own CPU work", "shorten that, or lengthen the deadline"),
        Term::OwnGpu => ("its own GPU work", "shorten that, or lengthen the deadline"),
        Term::OwnUpdates | Term::LongGaps | Term::Splits => ("its own runlist updates", fewer),
        Term::Blocking | Term::Carry => ("updates that are under way when it launches", fewer),
        Term::OwnPolling => {
            ("the wait for a poll", "shorten `poll_interval`, or use the interposer")
        }
        Term::Preemption | Term::CpuJitter | Term::Ties => (
            "preemption on its core by {}",
            "move one of them to another core, or swap their priorities",
        ),
        Term::Gpu | Term::GpuJitter | Term::Spinning => {
            ("the GPU time of {}", "give {} a lower GPU priority, less GPU work or a longer period")
        }
        Term::Updates => ("the runlist updates of {}", fewer),
        Term::Linger => ("the lingering of {}", "shorten `linger`"),
        Term::Gaps => {
            ("the gaps between the launches of {}", "batch those launches, or shorten `linger`")
        }
        Term::Holding => (
            "CPU work of {} while an explicit or polled task keeps the GPU",
            "use the interposer without explicit segments, or move {} to another core",
        ),
        Term::Polling => ("the polling of {}", "shorten `poll_interval`, or use the interposer"),
        Term::Daemon => ("the daemon's updates for {}", "set `daemon_cpu` to a core without tasks"),
    };
    (what.replace("{}", &who), cure.replace("{}", &who))
}

/// Why the task with this index has no bound.
pub fn miss(set: &TaskSet, index: usize, outcome: &Outcome) -> Option<String> {
    let task = &set.tasks[index];
    let name = &task.name;
    Some(match outcome {
        Outcome::BestEffort | Outcome::Bounded(_) => return None,
        Outcome::Misses(parts) => {
            let largest = parts.first()?;
            let (what, cure) = explain(largest, set);
            format!(
                "Task {name:?} may miss its deadline: {} ms can fall due in {} ms. The largest \
                 term, {} ms, is {what}: {cure}.",
                millis(parts.iter().map(|part| part.time).sum()),
                millis(task.deadline),
                millis(largest.time),
            )
        }
        Outcome::Needs(other) => format!(
            "Task {name:?} has no bound, because {:?} can delay it and has none: see to that first.",
            set.tasks[*other].name
        ),
        Outcome::GaveUp => format!(
            "Task {name:?} has no bound, because the analysis reached its limit on work: use \
             fewer tasks and segments, or periods that are closer together."
        ),
    })
}

pub fn finding(set: &TaskSet, finding: &Finding) -> String {
    match *finding {
        Finding::OverloadedCore { cpu, utilisation } => format!(
            "Core {cpu} is overloaded: its real-time tasks need {:.1}% of it. Move a task to \
             another core, or lengthen a period.",
            utilisation * 100.0
        ),
        Finding::OverloadedGpu(utilisation) => format!(
            "The GPU is overloaded: real-time tasks need {:.1}% of it. Shorten their GPU work, \
             or lengthen a period.",
            utilisation * 100.0
        ),
        Finding::ParkingLimit(parked) => format!(
            "The tasks could reach `rt_runtime` ({} ms): the daemon may park for {} ms of one \
             `rt_period`, and then stops enforcing priorities. The bounds hold only if you raise \
             it, here and in the policy.",
            millis(set.parking_limit.runtime),
            millis(parked)
        ),
        Finding::Budget { task, held } => format!(
            "Task {:?} could use up its `budget`: it may hold the GPU for {} ms of one period, \
             and is then best effort. The bounds hold only with a budget above that.",
            set.tasks[task].name,
            millis(held)
        ),
    }
}
