//! What the interposer assumes of NVIDIA's libcuda.

use super::assumption::{Claim, Outcome, Step, Stop, millis};
use super::bench::{Bench, listing};
use super::order::{LongCall, Order, WARM_UP, Work};
use super::worker::Worker;
use crate::workload::cuda_version;
use gpuprio_api::status::{State, Status};
use gpuprio_linux::clock;
use std::time::Duration;
use strum::VariantArray;

pub const INTERPOSER: Claim =
    Claim::essential("interposer", "the interposer sees work begin and end without a wait for it");
pub const QUERIES: Claim =
    Claim::desirable("queries", "a query does not wait for another thread's long call");
pub const GREEN_CONTEXT: Claim = Claim::desirable(
    "green_context",
    "a green context's default stream waits for its blocking streams",
);
pub const LEGACY_STREAM: Claim = Claim::desirable(
    "legacy_stream",
    "a query of the default stream, or a wait for it, covers the blocking streams",
);
pub const GLOBAL_CAPTURE: Claim =
    Claim::essential("global_capture", "the interposer's own calls spoil no capture of a graph");

const WORK_LENGTH: Duration = Duration::from_millis(200);
/// A shorter call cannot show whether it holds a query up.
const LEAST_LONG_CALL: Duration = Duration::from_millis(100);
const FIRST_CUDA_WITH_GREEN_CONTEXTS: u32 = 12040;

pub fn try_interposer(bench: &Bench) -> Outcome {
    let mut probe = bench.urgent("selftest-probe")?;
    let pid = probe.pid();
    let is_idle = |status: &Status| {
        status.processes.iter().any(|process| process.pid == pid && process.state == State::Idle)
    };
    let before = bench.await_status("its segment did not end after a wait", is_idle)?;
    if listing(&before, &probe).is_some_and(|probe| probe.polled) {
        return Stop::untried("the daemon polls programs that have the interposer");
    }

    let launch = probe.obey(Order::Launch(Work::short_kernels(WORK_LENGTH)))?;
    let after = bench.await_status("its segment did not end with its work", is_idle)?;
    let length = clock::now() - launch.start;
    probe.obey(Order::Wait)?;
    let segments = |status| listing(status, &probe).map(|probe| probe.segments);
    if segments(&after) == segments(&before) {
        return Stop::fails("its launches opened no segment");
    }
    let finding =
        format!("the segment of {} of work ended after {}", millis(WORK_LENGTH), millis(length));
    // A real kernel's clock is not quite the CPU's.
    if length < WORK_LENGTH / 2 { Stop::fails(finding) } else { Ok(finding) }
}

/// A worker whose calls go straight to the driver, and that has obeyed `orders`.
fn prepared(name: &str, orders: &[Order]) -> Step<Worker> {
    let mut worker = Worker::start(name, &[]).map_err(Stop::in_preparation)?;
    for order in orders {
        worker.obey(*order).map_err(Stop::in_preparation)?;
    }
    Ok(worker)
}

pub fn try_legacy_stream() -> Outcome {
    let mut worker = prepared("selftest-legacy", &[Order::CreateStream])?;
    let launch = worker.obey(Order::Launch(Work::short_kernels(WORK_LENGTH)))?;
    let has_work = worker.obey(Order::QueryDefaultStream)?.has_work;
    let is_in_time = clock::now() - launch.start < WORK_LENGTH / 2;
    let waited = worker.obey(Order::WaitForDefaultStream)?.end - launch.start;
    let failure = match (has_work, waited >= WORK_LENGTH / 2) {
        (true, true) => return Ok(String::new()),
        (false, true) if !is_in_time => return Stop::untried("the query came too late"),
        (false, true) => "the query",
        (true, false) => "the wait",
        (false, false) => "each",
    };
    Stop::fails(format!(
        "{failure} has missed their work, so a program that uses both kinds of stream can lose \
         the GPU too early"
    ))
}

pub fn try_global_capture() -> Outcome {
    prepared("selftest-graph", &[])?.obey(Order::CaptureAmongOwnCalls)?;
    Ok(String::new())
}

pub fn try_queries() -> Outcome {
    let mut worker = prepared("selftest-query", &[Order::CreateStream])?;
    let mut lines = Vec::new();
    let mut has_long_call = false;
    let mut blocks = false;
    for &call in LongCall::VARIANTS {
        let done = worker.obey(Order::QueryDuring(call))?;
        let took = format!("{call} took {}", millis(done.length()));
        if done.length() < LEAST_LONG_CALL {
            lines.push(format!("{took}, which is too short to tell"));
            continue;
        }
        has_long_call = true;
        blocks |= done.longest_query > done.length() / 2;
        lines.push(format!("{took}, and the longest query {}", millis(done.longest_query)));
    }
    if blocks {
        lines.push("keep such calls out of the time in which a program has deadlines".into());
        return Stop::fails(lines.join("\n"));
    }
    if has_long_call { Ok(lines.join("\n")) } else { Stop::untried(lines.join("\n")) }
}

pub fn try_green_context() -> Outcome {
    if cuda_version().is_ok_and(|version| version < FIRST_CUDA_WITH_GREEN_CONTEXTS) {
        return Stop::untried("CUDA has no green contexts before version 12.4");
    }
    let orders = [Order::CreateGreenContext, WARM_UP, Order::CreateStream];
    let mut worker = prepared("selftest-green", &orders)?;
    let launch = worker.obey(Order::Launch(Work::short_kernels(WORK_LENGTH)))?;
    let later = worker.obey(Order::RunInDefaultStream)?;
    if later.end - launch.start < WORK_LENGTH / 2 {
        return Stop::fails(
            "a kernel in the default stream overtook them, so the interposer can misjudge \
             when such a context has work",
        );
    }
    Ok(String::new())
}
