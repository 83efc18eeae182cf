//! The baselines, on a set small enough to work out.

use crate::{cpu, gpu, ms, set};
use gpuprio_analysis::Segment;
use gpuprio_experiments::Baseline;

fn assert_bounds(baseline: Baseline, spins: bool, expected: [f64; 3]) {
    let set = set(&[
        (100.0, 0, &[cpu(2.0), gpu(3.0), gpu(3.0)]),
        (200.0, 1, &[cpu(4.0), gpu(10.0)]),
        (400.0, 0, &[cpu(8.0), Segment::gpu(ms(19.0), ms(1.0))]),
    ]);
    assert_eq!(baseline.bounds(&set, spins).unwrap(), expected.map(|bound| Some(ms(bound))));
}

#[test]
fn under_mpcp_a_request_waits_for_one_lower_section_and_all_higher_ones() {
    // Two jobs of the lowest task can meet one of the highest, and they outrank it on its core.
    assert_bounds(Baseline::Mpcp, false, [8.0 + 40.0 + 2.0, 14.0 + 20.0 + 6.0, 28.0 + 16.0 + 2.0]);
    assert_bounds(
        Baseline::Mpcp,
        true,
        [8.0 + 40.0 + 40.0, 14.0 + 20.0 + 12.0, 28.0 + 16.0 + 16.0],
    );
}

#[test]
fn under_fmlp_a_request_waits_for_one_section_of_each_other_task() {
    assert_bounds(Baseline::Fmlp, false, [8.0 + 20.0 + 40.0, 14.0 + 3.0 + 20.0, 28.0 + 10.0 + 4.0]);
    assert_bounds(Baseline::Fmlp, true, [8.0 + 20.0 + 40.0, 14.0 + 3.0 + 20.0, 28.0 + 10.0 + 16.0]);
}

#[test]
fn under_round_robin_each_slice_waits_for_one_of_each_other_task() {
    let round = 2.0 * 1.2;
    let [high, middle, low] = [8.0 + 6.0 * round, 14.0 + 10.0 * round, 28.0 + 19.0 * round];
    assert_bounds(Baseline::RoundRobin, false, [high, middle, low + 2.0]);
    assert_bounds(Baseline::RoundRobin, true, [high, middle, low + 8.0 + 6.0 * 1.2]);
}
