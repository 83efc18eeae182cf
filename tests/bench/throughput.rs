//! What background work keeps.

use crate::jobs::{KERNEL, Task};
use crate::lab::*;
use crate::{Samples, row, sample};

const TURNS: usize = 10;

/// Jobs that follow each other without a pause, in turn without the daemon and with it.
/// With it, an idle process has `other_priority`.
fn compare(what: &str, driver: &'static str, task: Task, other_priority: Option<u8>, least: f64) {
    let mut lab = Lab::bare(driver, &[]);
    lab.room.write("policy.toml", "");
    let rate = |lab: &Lab, priority| {
        let task = Task { priority, period_ms: 0.0, more: "", ..task };
        let [responses] = sample(&mut task.command(lab, (500.0 / task.gpu_ms) as u64));
        1e9 * responses.0.len() as f64 / responses.0.iter().sum::<f64>()
    };
    let mut unmanaged = Samples::default();
    let mut managed = Samples::default();
    for _ in 0..TURNS {
        unmanaged.0.push(rate(&lab, None));
        lab.start_daemon();
        let _other = other_priority.map(|priority| lab.puppet(priority));
        managed.0.push(rate(&lab, Some(0)));
        lab.daemon = None;
    }
    let percent = 100.0 * managed.median() / unmanaged.median();
    let measured = format!("{:.0}/s ({percent:.1}%)", managed.median());
    row(
        what,
        &measured,
        &format!("{:.0}/s", unmanaged.median()),
        &format!("≥ {least}%"),
        percent >= least,
    );
}

pub fn measure() {
    let what = "Best-effort throughput, 1 ms kernels with a wait after each";
    compare(what, "patched", Task { gpu_ms: 1.0, ..KERNEL }, None, 99.0);
    for gpu_ms in [2.0, 4.0, 10.0] {
        let what = format!(
            "`gate`: jobs of 40 kernels of {:.0} µs, beside an idle higher priority",
            gpu_ms * 25.0
        );
        compare(&what, "generic", Task { gpu_ms, launches: 40, ..KERNEL }, Some(70), 97.0);
    }
}
