//! The self-test: it tries on this GPU what gpuprio assumes of NVIDIA's driver.
//!
//! Workers, which are child processes, make the calls that are tried. So a call
//! that hangs or crashes costs one trial, and every wait can be bounded.

mod assumption;
mod bench;
mod channels;
mod libcuda;
mod order;
mod parked;
mod preemption;
mod responses;
mod serve;
mod worker;

pub use assumption::{Assumption, Verdict};
pub use preemption::{Mode, Preemption};
pub use responses::Figures;
pub use serve::serve_worker;

use crate::workload::Runner;
use crate::{Result, machine};
use assumption::{Claim, Outcome, Stop};
use bench::Bench;
use gpuprio_client::Client;
use gpuprio_config::BackendChoice;
use gpuprio_protocol::status::{Process, State};
use preemption::Observation;
use serde::Serialize;
use std::time::{Duration, Instant};

const CUDA_STARTS: Claim =
    Claim::essential("cuda_starts", "CUDA starts while the daemon holds the sched node");
const CUDA_STARTS_BESIDE_DAEMON: Claim =
    Claim::essential("cuda_starts", "CUDA starts while the daemon runs");
const PREEMPTS: Claim = Claim::essential("priority", "a higher priority preempts a running kernel");
const HOLDS_BACK: Claim =
    Claim::essential("priority", "a higher priority holds back a lower one's launches");
const UNPARKED: Claim = Claim::essential("unparked", "the GPU is left unparked");

/// A daemon that runs has read a new result of the self-test after this long.
const TIME_TO_NOTICE: Duration = Duration::from_secs(1);

type Trial = fn(&Bench) -> Outcome;

/// The trials that need nothing from each other. The fault is last, since the
/// driver's recovery could spoil the others.
const TRIALS: [(Claim, Trial); 9] = [
    (libcuda::INTERPOSER, libcuda::try_interposer),
    (libcuda::QUERIES, libcuda::try_queries),
    (libcuda::GREEN_CONTEXT, libcuda::try_green_context),
    (parked::KILL, parked::try_kill),
    (parked::NEW_CONTEXT, parked::try_new_context),
    (parked::DESTROY_STREAM, parked::try_destroy_stream),
    (parked::DESTROY_CONTEXT, parked::try_destroy_context),
    (parked::WATCHDOG, parked::try_watchdog),
    (parked::FAULT, parked::try_fault),
];

/// What the self-test may do.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Run no kernel that faults.
    pub skips_fault: bool,
}

/// What the self-test has found.
#[derive(Debug, Serialize)]
pub struct Report {
    /// No essential assumption fails.
    pub passed: bool,
    /// The GPU is an emulated one.
    pub emulated: bool,
    /// The name of the daemon's backend.
    pub backend: String,
    /// The version of NVIDIA's open kernel module, if the GPU has that.
    pub driver_version: Option<String>,
    /// CUDA started while the daemon held the `sched` node, where it has one.
    pub cuda_starts: bool,
    /// `None` if they could not be measured.
    #[serde(flatten)]
    pub figures: Option<Figures>,
    /// Afterwards, nobody is parked on the test's account.
    pub unparked: bool,
    /// How finely kernels are preempted.
    pub preemption: Preemption,
    /// Every assumption, whether or not it could be tried.
    pub assumptions: Vec<Assumption>,
}

/// Whoever else holds the GPU has the right to park others.
fn is_left_unparked(processes: &[Process]) -> bool {
    let is_held =
        processes.iter().any(|process| process.state == State::Running && process.priority > 0);
    is_held || processes.iter().all(|process| process.state != State::Parked)
}

fn try_cleanup(bench: &Bench) -> Outcome {
    bench.await_status("a worker of the test is still there", |status| {
        !status.processes.iter().any(|process| bench.has_started(process.pid))
    })?;
    bench
        .await_status("a process is still parked", |status| is_left_unparked(&status.processes))?;
    Ok(String::new())
}

/// Waits until a daemon that was there has moved to the backend that it may now take.
fn await_move(client: &Client) -> Result<()> {
    std::thread::sleep(TIME_TO_NOTICE);
    let start = Instant::now();
    let is_wanted = |why: &String| why.starts_with(BackendChoice::Nvidia.name());
    while client.status()?.passed_over.iter().any(is_wanted) && start.elapsed() < worker::PATIENCE {
        std::thread::sleep(bench::STATUS_INTERVAL);
    }
    Ok(())
}

/// Tests the daemon that is there, or else one of our own.
pub fn run(options: Options) -> Result<Report> {
    let of_driver = channels::Findings::gather()?;
    let mut runner = Runner::new(None)?;
    runner.ensure_daemon("")?;
    if runner.has_found_daemon() && of_driver.allow_backend() {
        await_move(runner.client())?;
    }
    let backend = runner.client().status()?.backend;
    let bench = Bench::new(runner.client(), &backend);

    let has_sched_node = !bench.needs_interposer && !bench.has_open_module;
    let claim = if has_sched_node { CUDA_STARTS } else { CUDA_STARTS_BESIDE_DAEMON };
    let start = claim.judge(bench.urgent("selftest-probe").map(|_| String::new()))?;
    let cuda_starts = start.verdict == Verdict::Holds;
    let need_cuda = || if cuda_starts { Ok(()) } else { Stop::untried("CUDA does not start") };
    let mut assumptions = vec![start];

    let observed = need_cuda().and_then(|()| preemption::observe(&bench));
    let observation = observed.as_ref().ok().cloned();
    let preemption = observation.as_ref().map(Observation::preemption).unwrap_or_default();
    assumptions.push(preemption::ANYWHERE.judge(observed.and_then(|seen| seen.judge()))?);
    assumptions.push(preemption::AS_REPORTED.judge(preemption.compare())?);

    let measured = need_cuda().and_then(|()| responses::measure(&bench, observation.as_ref()));
    let figures = measured.as_ref().ok().cloned();
    let claim = if bench.preempts { PREEMPTS } else { HOLDS_BACK };
    assumptions.push(claim.judge(measured.and_then(|figures| figures.judge()))?);

    for (claim, trial) in TRIALS {
        let outcome = if options.skips_fault && claim == parked::FAULT {
            Stop::untried("the fault was to be skipped")
        } else {
            need_cuda().and_then(|()| trial(&bench))
        };
        assumptions.push(claim.judge(outcome)?);
    }

    let cleanup = UNPARKED.judge(try_cleanup(&bench))?;
    let unparked = cleanup.verdict == Verdict::Holds;
    assumptions.push(cleanup);
    if bench.has_open_module && assumptions.iter().any(Assumption::fails_the_test) {
        of_driver.withdraw()?;
    }
    let driver_version = of_driver.driver_version();
    assumptions.splice(..0, of_driver.assumptions);
    Ok(Report {
        passed: !assumptions.iter().any(Assumption::fails_the_test),
        emulated: machine::is_emulated(),
        backend,
        driver_version,
        cuda_starts,
        figures,
        unparked,
        preemption,
        assumptions,
    })
}
