//! A report in words: what stands in the way, and what would help.

use crate::output::millis;
use gpuprio_analysis::{Chain, Finding, Obstacle, Part, TaskOutcome, TaskSet, Term};
use std::time::Duration;

fn is_lower_thread(set: &TaskSet, task: usize, other: usize) -> bool {
    set.gpu_siblings(task).any(|sibling| sibling == other)
        && set.tasks[other].gpu_level() < set.tasks[task].gpu_level()
}

/// What a part is, and how to shrink it.
fn explain(part: &Part, set: &TaskSet, task: usize) -> (String, String) {
    let who = part.task.map_or(String::new(), |task| format!("{:?}", set.tasks[task].name));
    let fewer = "merge GPU segments, or measure a smaller `epsilon`";
    let (what, cure) = match part.term {
        Term::Carry if part.task.is_some() => {
            ("its own earlier jobs", "lengthen its period or deadline, or lessen its `jitter`")
        }
        Term::Preemption if part.task.is_none() => (
            "the time in which Linux stops real-time threads",
            "set kernel.sched_rt_runtime_us to -1, and `linux_rt_runtime` to the period",
        ),
        Term::Daemon if part.task.is_none() => {
            ("the daemon's own work", "leave `daemon_cpu` and one more core without tasks")
        }
        Term::Gpu if part.task.is_some_and(|other| set.tasks[other].exempt) => (
            "the time slices of {}, which is exempt",
            "state how little GPU work that has, or give it a high priority instead",
        ),
        Term::Gpu if part.task.is_none() => {
            ("the time slices that the stock driver gives parked processes", "patch the driver")
        }
        Term::Gpu if part.task.is_some_and(|other| is_lower_thread(set, task, other)) => (
            "the queued work of {}, a lower thread of its process",
            "split that into shorter kernels and state its `queued`, or move it to another process",
        ),
        Term::OwnCpu => ("its own CPU work", "shorten that, or lengthen the deadline"),
        Term::OwnGpu => ("its own GPU work", "shorten that, or lengthen the deadline"),
        Term::OwnUpdates | Term::LongGaps | Term::Splits => ("its own runlist updates", fewer),
        Term::Blocking | Term::Carry | Term::Backlog => {
            ("updates that are under way when it launches", fewer)
        }
        Term::OwnPolling => {
            ("the wait for a poll", "shorten `poll_interval`, or use the interposer")
        }
        Term::Preemption
        | Term::CpuJitter
        | Term::Ties
        | Term::Jitter
        | Term::InheritedJitter
        | Term::LinuxLimit => (
            "preemption on its core by {}",
            "move one of them to another core, or swap their priorities",
        ),
        Term::Gpu
        | Term::GpuJitter
        | Term::Spinning
        | Term::Siblings
        | Term::Switches
        | Term::Exempt
        | Term::AlwaysBusy => {
            ("the GPU time of {}", "give {} a lower GPU priority, less GPU work or a longer period")
        }
        Term::Updates | Term::Predecessors | Term::QueueSplits => {
            ("the runlist updates of {}", fewer)
        }
        Term::Linger => ("the lingering of {}", "shorten `linger`"),
        Term::Gaps => {
            ("the gaps between the launches of {}", "batch those launches, or shorten `linger`")
        }
        Term::Holding | Term::Lead => (
            "CPU work of {} while an explicit or polled task keeps the GPU",
            "use the interposer without explicit segments, or move {} to another core",
        ),
        Term::Polling => ("the polling of {}", "shorten `poll_interval`, or use the interposer"),
        Term::Daemon | Term::Watchers | Term::Upkeep => (
            "the daemon's updates and the watcher for {}",
            "set `daemon_cpu` to a core without tasks",
        ),
    };
    (what.replace("{}", &who), cure.replace("{}", &who))
}

/// Why the task with this index has no bound.
pub fn miss(set: &TaskSet, index: usize, outcome: &TaskOutcome) -> Option<String> {
    let task = &set.tasks[index];
    let name = &task.name;
    Some(match outcome {
        TaskOutcome::BestEffort | TaskOutcome::Bounded(_) => return None,
        TaskOutcome::Misses(parts) => {
            let largest = parts.first()?;
            let (what, cure) = explain(largest, set, index);
            format!(
                "Task {name:?} may need {} ms, but its deadline is {} ms. The largest term, {} ms, \
                 is {what}: {cure}.",
                millis(parts.iter().map(|part| part.time).sum()),
                millis(task.deadline),
                millis(largest.time),
            )
        }
        // An obstacle has its own sentence.
        TaskOutcome::Needs(other) if *other == index => return None,
        TaskOutcome::Needs(other) if set.tasks[*other].always_busy => format!(
            "Task {name:?} has no bound, because {:?} is always busy and can delay it: put that \
             below it, or give it a `budget` and a core on which it does not spin above others.",
            set.tasks[*other].name
        ),
        TaskOutcome::Needs(other) => format!(
            "Task {name:?} has no bound, because {:?} can delay it and has none: see to that first.",
            set.tasks[*other].name
        ),
        TaskOutcome::GaveUp => format!(
            "Task {name:?} has no bound, because the analysis reached its limit on work: use \
             fewer tasks and segments, or periods that are closer together."
        ),
    })
}

pub fn obstacle(set: &TaskSet, obstacle: &Obstacle) -> String {
    let name = |task: usize| &set.tasks[task].name;
    let why = match *obstacle {
        Obstacle::Gate => "the `gate` backend cannot stop work that is in flight".into(),
        Obstacle::Wfi => "under WFI the GPU cannot stop a running kernel".into(),
        Obstacle::PolledSleeper(task) => format!(
            "{:?} is polled, and looks idle when it sleeps on the GPU: give it the interposer",
            name(task)
        ),
        Obstacle::PolledThreads(task) => format!(
            "{:?} is polled, so any thread of its process keeps the GPU: give it the interposer",
            name(task)
        ),
        Obstacle::KeeperAmongEquals(keeper, other) => format!(
            "{:?} keeps the GPU while {:?} can take its core: give it the higher CPU priority",
            name(keeper),
            name(other)
        ),
    };
    format!("No task that waits for the GPU has a bound, because {why}.")
}

/// Why the chain does not hold, if it does not.
pub fn late_chain(chain: &Chain, latency: Option<Duration>) -> Option<String> {
    let name = &chain.name;
    match latency.zip(chain.deadline) {
        _ if chain.holds(latency) => None,
        Some((latency, deadline)) => Some(format!(
            "Chain {name:?} may take {} ms, which is over its deadline of {} ms: raise the \
             priorities of its tasks, or have each come `after` the one before it.",
            millis(latency),
            millis(deadline)
        )),
        None => Some(format!("Chain {name:?} has no bound, because a task in it has none.")),
    }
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
        Finding::RtLimit(parked) => format!(
            "The tasks could reach `rt_runtime` ({} ms): the daemon may park for {} ms of one \
             `rt_period`, and then stops enforcing priorities. The bounds hold only if you raise \
             it, here and in the policy.",
            millis(set.rt_limit.runtime),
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
