//! Measures each target beside its baseline, with the release build on the
//! emulator. `tests/run bench [GROUP…]` runs it, and prints the rows of
//! `docs/performance.md`. Only growth in the soak makes it fail.

mod footprint;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../e2e/lab/mod.rs"]
mod lab;
mod overhead;
mod recovery;
mod responses;
mod soak;
mod urgency;
mod verdict;

use std::process::Command;

const GROUPS: [(&str, fn()); 20] = [
    ("hogs", responses::beside_hogs),
    ("threads", urgency::of_threads),
    ("deadlines", urgency::of_deadlines),
    ("demo", responses::of_the_demo),
    ("throughput", responses::throughput),
    ("launch", overhead::in_an_open_segment),
    ("opening", overhead::opening),
    ("closing", overhead::closing),
    ("calls", overhead::calls),
    ("polling", footprint::polling),
    ("dormant", footprint::idle_polled_process),
    ("crowd", footprint::idle_crowd),
    ("idle", footprint::idle_daemon),
    ("watcher", footprint::watcher),
    ("start", footprint::start),
    ("rules", footprint::rules),
    ("recovery", recovery::measure),
    ("profile", responses::profile),
    ("verdict", verdict::measure),
    ("soak", soak::run),
];

/// Measurements of one thing.
#[derive(Clone, Default)]
struct Samples(Vec<f64>);

impl Samples {
    /// By nearest rank.
    fn percentile(&self, percent: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[(sorted.len() * percent).div_ceil(100).max(1) - 1]
    }

    fn median(&self) -> f64 {
        self.percentile(50)
    }
}

/// Runs a client that prints a list of samples on each line.
fn sample<const LISTS: usize>(command: &mut Command) -> [Samples; LISTS] {
    let list = |line: &str| Samples(line.split_whitespace().map(|n| n.parse().unwrap()).collect());
    let lists: Vec<_> = lab::succeed(command).lines().map(list).collect();
    lists.try_into().unwrap_or_else(|_| panic!("{command:?} prints {LISTS} lines"))
}

fn time(nanos: f64) -> String {
    match nanos {
        ..1e3 => format!("{nanos:.1} ns"),
        ..1e6 => format!("{:.1} µs", nanos / 1e3),
        _ => format!("{:.2} ms", nanos / 1e6),
    }
}

fn row(what: &str, measured: &str, baseline: &str, target: &str, holds: bool) {
    println!(
        "| {what} | {measured} | {baseline} | {target} | {} |",
        if holds { "yes" } else { "**no**" }
    );
}

/// A row whose time may be at most `limit` times the baseline's.
fn ratio_row(what: &str, measured: f64, baseline: f64, limit: f64) {
    let ratio = measured / baseline;
    let figure = format!("{} ({ratio:.2}×)", time(measured));
    row(what, &figure, &time(baseline), &format!("≤ {limit}×"), ratio <= limit);
}

/// A row whose time may be at most `limit`.
fn limit_row(what: &str, measured: f64, baseline: &str, limit: f64) {
    row(what, &time(measured), baseline, &format!("≤ {}", time(limit)), measured <= limit);
}

/// The ticks that the hypervisor has taken from all cores, and all ticks.
fn stolen() -> (f64, f64) {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).take(8).map(|n| n.parse().unwrap()).collect();
    (ticks[7], ticks.iter().sum())
}

fn main() {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let names = GROUPS.map(|(name, _)| name);
    if let Some(unknown) = wanted.iter().find(|word| !names.contains(&word.as_str())) {
        eprintln!("there is no group {unknown:?}; there are {}", names.join(", "));
        std::process::exit(2);
    }
    let before = stolen();
    println!("| What | Measured | Baseline | Target | Holds |\n|---|---|---|---|---|");
    for (name, measure) in GROUPS {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            measure();
        }
    }
    let after = stolen();
    let cores = std::thread::available_parallelism().unwrap();
    let share = 100.0 * (after.0 - before.0) / (after.1 - before.1);
    println!("\nThe GPU is emulated. Of {cores} cores, a hypervisor took {share:.1}% meanwhile.");
}
