//! How soon the GPU is free again after a fault.

use crate::lab::*;
use crate::{Samples, limit_row};
use gpuprio_protocol::status::State::Parked;
use nix::sys::signal::Signal;

/// From a signal to the start of a kernel that was parked.
fn after(driver: &'static str, signal: Signal, hits_daemon: bool) -> f64 {
    let lab = Lab::new(driver, "");
    let mut low = lab.background();
    let mut high = lab.puppet(70);
    high.obey("begin");
    lab.await_state(&low, Parked);
    low.send("run 0 1");
    pause(fastrand::u64(10..400));
    let start = now();
    if hits_daemon { lab.daemon() } else { &high }.signal(signal);
    (lab.kernel(&low, 0).start - start) as f64
}

pub fn measure() {
    fastrand::seed(1);
    for (what, signal, hits_daemon, limit) in [
        (
            "A holder is stopped: until others run, worst of 12 on all backends",
            Signal::SIGSTOP,
            false,
            100e6,
        ),
        ("The daemon is killed: the same", Signal::SIGKILL, true, 2e9),
        ("The daemon hangs: the same", Signal::SIGSTOP, true, 2e9),
    ] {
        let times = DRIVERS.repeat(4).into_iter().map(|driver| after(driver, signal, hits_daemon));
        limit_row(what, Samples(times.collect()).percentile(100), "", limit);
    }
}
