//! Real PyTorch. `tests/run bench` installs it.

use crate::jobs::{self, BASELINE_JOBS, KERNEL, Responses, Task, median_row};
use crate::lab::*;
use crate::{Samples, time};
use nix::sys::signal::Signal;

/// `tests/frameworks/timed.py`, whose `job` has so many `launches`.
fn timed(lab: &Lab, job: &str, launches: usize, jobs: u64, is_interposed: bool) -> Responses {
    let mut command = lab.framework_python("bare", "tests/frameworks/timed.py");
    command.args([job, &jobs.to_string(), "29.3"]);
    if is_interposed {
        command.env("LD_PRELOAD", "libgpuprio.so").env("GPUPRIO_PRIORITY", "70");
    }
    let mut client = Program::spawn(&mut command);
    // Each of its jobs takes less than a second.
    let line = client.line_within(PATIENCE + std::time::Duration::from_secs(jobs));
    client.wait();
    let seen = Samples(line.split(' ').map(|nanos| nanos.parse().unwrap()).collect());
    let kernels = lab.kernels(&client);
    let of_jobs = kernels.rchunks_exact(launches).take(jobs as usize);
    let recorded = of_jobs.map(|job| (job[launches - 1].end - job[0].submitted) as f64);
    Responses { seen, recorded: Samples(recorded.collect()) }
}

pub fn beside_three_hogs() {
    let mut lab = Lab::new("patched", "");
    let inference =
        |lab: &Lab, jobs, is_interposed| timed(lab, "inference", 20, jobs, is_interposed);
    let alone = inference(&lab, BASELINE_JOBS, false).seen.median();
    let _hogs = [(); 3].map(|()| {
        let mut hog =
            Program::spawn(&mut lab.framework_python("bare", "examples/1-pytorch/training.py"));
        hog.line();
        hog
    });
    let managed = inference(&lab, jobs::count(), true);
    lab.end_daemon(Signal::SIGTERM);
    let unmanaged = inference(&lab, BASELINE_JOBS, false).seen.median();
    let baseline = format!("{} alone, {} unmanaged", time(alone), time(unmanaged));
    let what = "PyTorch: ten linear layers beside three PyTorch programs that train";
    median_row(what, &managed, &baseline, alone + 1.2e6);
}

/// Runs with the interposer take turns with runs without it, which have no daemon either.
fn cost_row(what: &str, respond: impl Fn(&Lab, u64, bool) -> Responses) {
    const TURNS: u64 = 5;
    let mut lab = Lab::new("patched", "");
    let mut both = [Responses::default(), Responses::default()];
    for _ in 0..TURNS {
        both[1].add(respond(&lab, jobs::count().div_ceil(TURNS), true));
        lab.end_daemon(Signal::SIGTERM);
        both[0].add(respond(&lab, jobs::count().div_ceil(TURNS), false));
        lab.start_daemon();
    }
    let [plain, interposed] = both.each_ref().map(|responses| responses.seen.median());
    let baseline = format!("{} without gpuprio", time(plain));
    let cost = 100.0 * (interposed / plain - 1.0);
    let target = format!("under 1% more; it is {cost:.2}%");
    jobs::row(what, &both[1], &baseline, &target, cost < 1.0);
}

pub fn with_no_other_program() {
    cost_row("PyTorch alone: 200 kernels of 20 µs", |lab, jobs, is_interposed| {
        timed(lab, "small", 200, jobs, is_interposed)
    });
    cost_row("The same from C, through cudart", |lab, jobs, is_interposed| {
        let priority = is_interposed.then_some(70);
        Task { gpu_ms: 4.0, launches: 200, has_cudart: true, priority, ..KERNEL }.run(lab, jobs)
    });
}
