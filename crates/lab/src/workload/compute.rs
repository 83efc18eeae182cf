//! Work on the CPU, which notices the stalls that are too short for a stall detector.

use gpuprio_linux::clock;
use gpuprio_observe::recorder::LATENESS;
use nix::sys::resource::{UsageWho, getrusage};
use std::time::Duration;

/// Reading the clocks one after the other can look like a stall of up to this.
const SHORTEST_STALL: Duration = Duration::from_micros(10);

/// The calling thread's clocks at one moment.
#[derive(Clone, Copy)]
struct Reading {
    wall: Duration,
    cpu: Duration,
    preemptions: i64,
}

impl Reading {
    fn now() -> Self {
        let wall = clock::now();
        let cpu = clock::thread_cpu_time();
        let usage = getrusage(UsageWho::RUSAGE_THREAD);
        let preemptions = usage.map_or(0, |usage| usage.involuntary_context_switches());
        Self { wall, cpu, preemptions }
    }
}

/// The time between `first` and `second` that no thread of this machine has had. `before`
/// comes before them, since a preemption can fall between two clocks of one reading.
fn short_stall(before: Reading, first: Reading, second: Reading) -> Duration {
    let lost = (second.wall - first.wall).saturating_sub(second.cpu - first.cpu);
    let is_short_stall = (SHORTEST_STALL..=LATENESS).contains(&lost);
    if is_short_stall && second.preemptions == before.preemptions { lost } else { Duration::ZERO }
}

/// Spins until the calling thread has had this much CPU time. Returns how long a hypervisor
/// has meanwhile had the core, in stalls of up to [`LATENESS`].
pub fn until(cpu_time: Duration) -> Duration {
    let mut stalled = Duration::ZERO;
    let mut before = Reading::now();
    let mut first = before;
    while first.cpu < cpu_time {
        let second = Reading::now();
        stalled += short_stall(before, first, second);
        before = first;
        first = second;
    }
    stalled
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reading(wall_us: u64, cpu_us: u64, preemptions: i64) -> Reading {
        let wall = Duration::from_micros(wall_us);
        Reading { wall, cpu: Duration::from_micros(cpu_us), preemptions }
    }

    #[test]
    fn only_lost_time_without_a_preemption_is_a_stall() {
        let start = reading(0, 0, 0);
        let stall = |first, second| short_stall(start, first, second).as_micros();
        assert_eq!(stall(start, reading(302, 2, 0)), 300);
        assert_eq!(stall(start, reading(302, 2, 1)), 0);
        assert_eq!(stall(reading(1, 1, 1), reading(302, 2, 1)), 0);
        assert_eq!(stall(start, reading(302, 302, 0)), 0);
        assert_eq!(stall(start, reading(2002, 2, 0)), 0, "the detector has that one");
    }
}
