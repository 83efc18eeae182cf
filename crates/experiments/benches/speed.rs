//! Time and memory of the analysis, on one thread: `cargo bench -p gpuprio-experiments`.

use gpuprio_analysis::{Invalid, Variant, analyze, assign};
use gpuprio_experiments::study::{Test, verdicts};
use gpuprio_experiments::{Baseline, Method, Parameters};
use peak_alloc::PeakAlloc;
use std::hint::black_box;
use std::time::{Duration, Instant};

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

const RUNS: usize = 9;

/// The median time of `work`, and what it returned.
fn median<T>(mut work: impl FnMut() -> Result<T, Invalid>) -> Result<(Duration, T), Invalid> {
    let mut runs = Vec::new();
    for _ in 0..RUNS {
        let start = Instant::now();
        let result = work()?;
        runs.push((start.elapsed(), result));
    }
    runs.sort_by_key(|(time, _)| *time);
    Ok(runs.swap_remove(RUNS / 2))
}

/// The eight that the authors' code compares, on sets that are drawn within the time.
fn eight_tests(method: Method) -> Result<(), Invalid> {
    let ours =
        [Variant::IoctlSuspend, Variant::IoctlBusy].map(|variant| Test::Assigned(variant, method));
    let theirs = [Baseline::Mpcp, Baseline::Fmlp, Baseline::RoundRobin]
        .map(|baseline| [false, true].map(|spins| Test::Baseline(baseline, spins)));
    let tests = [&ours, theirs.as_flattened()].concat();
    let parameters = Parameters::default();
    let (time, ()) = median(|| {
        (0..1000).try_for_each(|seed| {
            verdicts(&parameters.generate(seed), &tests).map(black_box).map(drop)
        })
    })?;
    println!("1,000 sets, tested in 8 ways, with `{method}` as ours: {time:.0?}");
    Ok(())
}

/// What `gpuprio analyze --assign` computes. ε shrinks as the tasks do, so that large
/// sets are not simply refused early.
fn one_size(tasks: usize) -> Result<(), Invalid> {
    const SETS: u64 = 40;
    let tasks_per_core = tasks / 4..=tasks / 4;
    let utilisation = 0.4..=0.4;
    let parameters = Parameters { tasks_per_core, utilisation, ..Parameters::default() };
    let mut sets: Vec<_> = (0..SETS).map(|seed| parameters.generate(seed)).collect();
    for set in &mut sets {
        set.epsilon = set.epsilon * 20 / tasks as u32;
        set.linger = set.linger * 20 / tasks as u32;
    }
    let variant = Variant::IoctlSuspend;
    let method = Method::Safe;
    let before = HEAP.current_usage();
    HEAP.reset_peak_usage();
    let (time, accepted) = median(|| {
        let holds =
            |set| Ok(analyze(&assign(set, variant, method)?, variant, method)?.is_schedulable);
        sets.iter().map(|set| holds(set).map(u64::from)).sum::<Result<u64, Invalid>>()
    })?;
    let time = time / SETS as u32;
    let kib = (HEAP.peak_usage() - before).div_ceil(1024);
    println!(
        "{tasks:3} tasks: {time:9.2?} a set, {kib:4} KiB of heap at most, {accepted} of {SETS} accepted"
    );
    Ok(())
}

fn main() -> Result<(), Invalid> {
    [Method::Safe, Method::Paper].into_iter().try_for_each(eight_tests)?;
    [20, 40, 100, 200].into_iter().try_for_each(one_size)
}
