//! What tasks get out of it, with the emulator's default costs.

use crate::jobs::{self, BASELINE_JOBS, KERNEL, Responses, Task, median_row};
use crate::lab::*;
use crate::{Samples, time};
use nix::sys::signal::Signal;
use std::time::Instant;

/// The kernel, an update and a context switch.
const DRIVERS_FLOOR: f64 = 5.7e6;

/// The GPU has never had power when the daemon starts.
fn lab_on(driver: &'static str, more_rules: &str) -> Lab {
    let default = std::fs::read_to_string(repository("configs/gpuprio.toml")).unwrap();
    Lab::bare(driver, &["--cold"]).serving(&(default + more_rules))
}

fn start_hogs(count: usize, kernel_ms: u32, start: impl Fn() -> Program) -> Vec<Program> {
    let mut hogs: Vec<_> = (0..count).map(|_| start()).collect();
    for hog in &mut hogs {
        hog.obey(&format!("hog 0 {kernel_ms}"));
    }
    hogs
}

fn three_hogs(lab: &Lab) -> Vec<Program> {
    start_hogs(3, if lab.driver == "generic" { 1 } else { 200 }, || lab.background())
}

/// `respond` runs so many jobs, first with the daemon and then without.
fn compare(lab: &mut Lab, respond: impl Fn(&Lab, u64) -> Responses) -> (Responses, String) {
    let managed = respond(lab, jobs::count());
    lab.end_daemon(Signal::SIGTERM);
    let unmanaged = respond(lab, BASELINE_JOBS).seen.median();
    (managed, format!("{} unmanaged", time(unmanaged)))
}

fn beside_three_hogs(what: &str, driver: &'static str, task: Task, limit_ms: f64) -> Responses {
    let mut lab = lab_on(driver, "");
    let _hogs = three_hogs(&lab);
    let (responses, baseline) = compare(&mut lab, |lab, jobs| task.run(lab, jobs));
    median_row(what, &responses, &baseline, limit_ms * 1e6);
    responses
}

pub fn on_each_backend() {
    let what = "`nvgpu`: a 5 ms kernel beside three hogs with 200 ms kernels";
    let responses = beside_three_hogs(what, "patched", KERNEL, 7.0);
    let limit = 1.05 * DRIVERS_FLOOR;
    jobs::row(
        "The same jobs, against the driver's own cost",
        &responses,
        &format!("{} at best", time(DRIVERS_FLOOR)),
        &format!("recorded p99 ≤ {}", time(limit)),
        responses.recorded.percentile(99) <= limit,
    );
    let slower = Task { period_ms: 13.3, ..KERNEL };
    beside_three_hogs("`nvgpu-stock`: the same kernel and hogs", "stock", slower, 9.0);
    beside_three_hogs("`nvidia`: the same kernel and hogs", "open", slower, 9.0);
    let long = Task { gpu_ms: 20.0, period_ms: 29.3, ..KERNEL };
    let what = "`gate`: a 20 ms kernel beside three preloaded hogs with 1 ms kernels";
    beside_three_hogs(what, "generic", long, 27.0);
    let polled = Task { priority: None, more: "fifo=50 wait=spin", ..long };
    let what = "Polled: a spinning 20 ms job without the interposer, beside three hogs";
    beside_three_hogs(what, "patched", polled, 24.0);
}

pub fn with_lead() {
    let lab = lab_on("patched", &rule("led", "name = 'periodic'", "priority = 70\nlead = '1ms'"));
    let alone = Task { priority: None, ..KERNEL };
    let hogs = three_hogs(&lab);
    let responses = KERNEL.run(&lab, jobs::count());
    drop((hogs, lab));
    let alone = alone.run(&Lab::bare("patched", &[]), jobs::count()).seen.median();
    let what = "The 5 ms kernel beside three hogs, with a `lead` of 1 ms";
    median_row(what, &responses, &format!("{} alone", time(alone)), alone + 0.35e6);
}

fn from_python(lab: &Lab, jobs: u64) -> Responses {
    let mut command = lab.command(test_tool("python/bin/python"));
    command.arg(repository("tests/clients/bindings_client.py")).env("LD_PRELOAD", "libgpuprio.so");
    let mut client = lab.enrol(&mut command, true);
    let first = now();
    let respond = |_| {
        pause(5);
        let start = Instant::now();
        client.obey("5");
        start.elapsed().as_nanos() as f64
    };
    Responses::with_record(Samples((0..jobs).map(respond).collect()), lab, first, 5.0, 1)
}

pub fn of_real_shapes() {
    for (what, task) in [
        ("5 ms in 40 launches, beside three hogs", Task { launches: 40, ..KERNEL }),
        ("One kernel, and a wait by copy", Task { more: "fifo=50 wait=copy", ..KERNEL }),
        ("One kernel, and a wait by event", Task { more: "fifo=50 wait=event", ..KERNEL }),
        (
            "40 launches through a shared cudart's hooks",
            Task { launches: 40, has_cudart: true, ..KERNEL },
        ),
    ] {
        beside_three_hogs(what, "patched", task, 7.0);
    }
    let mut lab =
        lab_on("patched", &rule("python", "script = 'bindings_client.py'", "priority = 70"));
    let _hogs = three_hogs(&lab);
    let (responses, baseline) = compare(&mut lab, from_python);
    median_row(
        "One kernel from Python, with `cuda-bindings` and a rule",
        &responses,
        &baseline,
        7e6,
    );
}

pub fn beside_an_always_busy_priority() {
    let mut lab = lab_on("patched", "");
    let _hogs = [three_hogs(&lab), start_hogs(1, 200, || lab.puppet(10))];
    let (responses, baseline) = compare(&mut lab, |lab, jobs| KERNEL.run(lab, jobs));
    let what = "The 5 ms kernel beside three hogs and an always-busy priority 10";
    median_row(what, &responses, &baseline, 7e6);
}

/// Two backends take a call of the driver for each process, so they are held only to doing no harm.
pub fn beside_twenty() {
    for (backend, driver, period_ms) in
        [("nvgpu", "patched", 11.3), ("nvgpu-stock", "stock", 37.3), ("nvidia", "open", 29.3)]
    {
        let mut lab = lab_on(driver, "");
        let _hogs = start_hogs(20, 200, || lab.background());
        let task = Task { period_ms, ..KERNEL };
        let responses = task.run(&lab, jobs::count());
        lab.end_daemon(Signal::SIGTERM);
        let unmanaged = task.run(&lab, BASELINE_JOBS / 5).seen.median();
        let what = format!("`{backend}`: the 5 ms kernel beside 20 hogs");
        let limit = if driver == "patched" { 7e6 } else { unmanaged };
        median_row(&what, &responses, &format!("{} unmanaged", time(unmanaged)), limit);
    }
}

/// The gate can do nothing about these hogs, so it must only cost nothing. The two take turns.
pub fn beside_ungated_hogs() {
    const TURNS: u64 = 10;
    let mut lab = lab_on("generic", "");
    // They spin on the task's core, so that any further wake-up there changes how they take turns.
    let hog = Task { gpu_ms: 1.0, period_ms: 0.0, priority: None, more: "wait=spin", ..KERNEL };
    let _hogs = [(); 3].map(|()| Program::spawn(&mut hog.command(&lab, 10_000_000)));
    let task = Task { period_ms: 29.3, more: "", ..KERNEL };
    let mut managed = Responses::default();
    let mut unmanaged = Responses::default();
    for _ in 0..TURNS {
        managed.add(task.run(&lab, jobs::count().div_ceil(TURNS)));
        lab.end_daemon(Signal::SIGTERM);
        unmanaged.add(Task { priority: None, ..task }.run(&lab, jobs::count().div_ceil(TURNS)));
        lab.start_daemon();
    }
    let what =
        "`gate`: the 5 ms kernel beside three spinning hogs with 1 ms kernels and no interposer";
    let unmanaged = unmanaged.seen.median();
    median_row(what, &managed, &format!("{} unmanaged", time(unmanaged)), unmanaged);
}
