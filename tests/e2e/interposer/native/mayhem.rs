//! `tests/clients/mayhem.c` beside a hog. `MAYHEM_SEEDS` says how often it runs.

use crate::lab::*;
use gpuprio_emulator::record::Entry;
use std::ops::Range;

/// Half as long as the client's threads are preempted for. What `linger` and the watcher's
/// delay allow is far less, but this is a debug build.
const LONGEST_IDLE_HOLD: u64 = 60_000_000;

/// The times in which the GPU did nothing, although the hog always has work.
fn idle_times(record: &[Entry], within: Range<u64>) -> Vec<Range<u64>> {
    let work = |entry: &Entry| match *entry {
        Entry::Run { start, end, .. } => Some(start..end),
        _ => None,
    };
    let runs: Vec<_> = record.iter().filter_map(work).collect();
    let gaps = runs.windows(2).map(|pair| pair[0].end..pair[1].start);
    gaps.filter(|gap| within.contains(&gap.start) && !gap.is_empty()).collect()
}

#[test]
fn under_preemption_nothing_hangs_or_is_misused_and_no_idle_gpu_is_held() {
    for seed in 0..setting("MAYHEM_SEEDS", 1) {
        let lab = Lab::new("patched", "");
        compile(&lab, "plugin", "libplugin.so", &["-shared", "-fPIC", "-lcuda"]);
        let program = compile(&lab, "mayhem", "mayhem", &["-lcuda"]);
        let hog = lab.hog();
        let mut command = lab.client(&program, Some("libgpuprio.so"));
        command.arg(seed.to_string()).args(cores_of(0)[..2].iter().map(usize::to_string));
        command.env("GPUPRIO_PRIORITY", "70");
        let mut stalls = StallWatch::start();
        let start = now();
        succeed(&mut command);
        let end = now();
        let parks = lab.updates().iter().filter(|update| update.parked == [hog.pid]).count();
        drop(hog);

        let unexplained =
            |gap: &Range<u64>| (gap.end - gap.start).saturating_sub(stalls.during(gap));
        let mut idle: Vec<_> =
            idle_times(&lab.record(), start..end).iter().map(unexplained).collect();
        idle.sort_unstable();
        let at = |percent| *gpuprio_core::percentile(&idle, percent).unwrap() as f64 / 1e6;
        println!(
            "seed {seed}: the hog was parked {parks} times. Stalls aside, the GPU was idle for \
             {:.2} ms at the 99th percentile, and for {:.2} ms at most.",
            at(99),
            at(100)
        );
        assert!(parks >= 20);
        assert!(idle[idle.len() - 1] < LONGEST_IDLE_HOLD);
    }
}
