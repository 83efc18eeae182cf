//! How soon the GPU is free again after a fault.

use crate::lab::*;
use crate::{Samples, limit_row};
use gpuprio_api::status::State::Parked;
use nix::sys::signal::Signal;

/// From `fault` to the start of a kernel that `high` had parked.
fn time_to_recover(lab: &Lab, high: &mut Program, fault: impl FnOnce(&mut Program)) -> f64 {
    let mut low = lab.background();
    high.obey("begin");
    lab.await_state(&low, Parked);
    low.send("run 0 1");
    // Short enough that `rt_runtime` ends the hold only far past a holder's limit.
    pause(fastrand::u64(10..400));
    let start = now();
    fault(high);
    (lab.kernel(&low, 0).start - start) as f64
}

fn after_halt(lab: &Lab, halt: Halt) -> f64 {
    let mut high = lab.puppet(70);
    let halter = Halter::prepare(lab, halt, &mut high);
    time_to_recover(lab, &mut high, |high| halter.halt(high))
}

fn after_signal_to_daemon(lab: &Lab, signal: Signal) -> f64 {
    time_to_recover(lab, &mut lab.puppet(70), |_| lab.daemon().signal(signal))
}

/// `measure` gets the number of its turn on a backend.
fn worst_row(what: &str, limit: f64, measure: impl Fn(&Lab, usize) -> f64) {
    let mut times = Samples::default();
    for turn in 0..4 {
        for driver in DRIVERS {
            times.0.push(measure(&Lab::new(driver, ""), turn));
        }
    }
    limit_row(what, times.percentile(100), "", limit);
}

pub fn measure() {
    fastrand::seed(1);
    let first = "A holder is stopped: until others run, worst of 12 on all backends";
    worst_row(first, 100e6, |lab, _| after_halt(lab, Halt::Stop));
    worst_row("A holder is frozen: the same", 100e6, |lab, turn| {
        let freezers = Halt::freezers(lab);
        after_halt(lab, freezers[turn % freezers.len()])
    });
    worst_row("A holder dies slowly: the same", 100e6, |lab, turn| {
        after_halt(lab, Halt::DEATHS[turn % Halt::DEATHS.len()])
    });
    worst_row("The daemon is killed: the same", 2e9, |lab, _| {
        after_signal_to_daemon(lab, Signal::SIGKILL)
    });
    worst_row("The daemon hangs: the same", 2e9, |lab, _| {
        after_signal_to_daemon(lab, Signal::SIGSTOP)
    });
}
