//! The demo's top task, and what `profile` makes of the demo.

use crate::jobs::{self, KERNEL, Task};
use crate::lab::*;
use crate::{Samples, row, time};

fn top_task_of(lab: &Lab, options: &str) -> serde_json::Value {
    let report = succeed(&mut lab.gpuprio(&format!("demo --hardware --json {options}")));
    serde_json::from_str::<serde_json::Value>(&report).unwrap()["tasks"][0].take()
}

pub fn top_task() {
    let (_, period_ms, gpu_ms) = DEMO[0];
    let lab = Lab::new("patched", "");
    let alone = Task { gpu_ms, period_ms: 20.0, priority: None, more: "cpu=1 fifo=70", ..KERNEL };
    let alone = alone.run(&lab, 300).seen;
    let unmanaged = top_task_of(&lab, "--seconds 10")["unmanaged"]["median_us"].as_f64().unwrap();
    let start = now();
    let seconds = jobs::count() as f64 * period_ms / 1e3 + 1.0;
    let managed = &top_task_of(&lab, &format!("--managed-only --seconds {seconds}"))["managed"];
    assert!(managed["jobs"].as_u64().unwrap() >= jobs::count());

    let [median, p99, worst] =
        ["median_us", "p99_us", "worst_us"].map(|key| managed[key].as_f64().unwrap() * 1e3);
    let recorded = jobs::recorded(&lab, start, gpu_ms, 1).spread();
    let figures =
        format!("{:.2} / {:.2} / {:.2} | {recorded}", median / 1e6, p99 / 1e6, worst / 1e6);
    let baseline = format!("{} alone, {} unmanaged", time(alone.median()), time(unmanaged * 1e3));
    let limits = [alone.median() + 1e6, alone.percentile(99) + 2e6];
    let target = format!("median ≤ {}, p99 ≤ {}", time(limits[0]), time(limits[1]));
    let what = "The case study's top task, with 1 ms on the CPU and 10 ms on the GPU";
    row(what, &figures, &baseline, &target, median <= limits[0] && p99 <= limits[1]);
}

pub fn profile() {
    let lab = Lab::new("patched", "");
    let mut errors = [(); 3].map(|()| Samples::default());
    for (task, (name, period, gpu)) in profile_of_the_demo(&lab, 10).1.iter().zip(DEMO) {
        errors[0].0.push((task.period / period - 1.0).abs());
        assert_eq!(task.gpu.is_some(), gpu > 0.0, "the GPU time of {name}:\n{}", task.text);
        if let Some((longest, median)) = task.gpu {
            errors[1].0.push((longest / gpu - 1.0).abs());
            errors[2].0.push((median / gpu - 1.0).abs());
        }
    }
    let names = [
        "`profile` on the demo: error of the periods",
        "Of the longest GPU times",
        "Of their medians",
    ];
    for ((what, errors), limit) in names.into_iter().zip(errors).zip([2.0, 10.0, 10.0]) {
        let percent = 100.0 * errors.percentile(100);
        row(what, &format!("at most {percent:.2}%"), "", &format!("≤ {limit}%"), percent <= limit);
    }
}
