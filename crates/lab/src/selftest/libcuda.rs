//! What the interposer assumes of NVIDIA's libcuda.

use super::assumption::{Claim, Outcome, Stop, millis};
use super::bench::{Bench, WARM_UP, listing};
use super::order::{LongCall, Order, Work};
use crate::workload::cuda_version;
use gpuprio_linux::clock;
use gpuprio_protocol::status::{State, Status};
use std::time::Duration;

pub const INTERPOSER: Claim =
    Claim::essential("interposer", "the interposer sees work begin and end without a wait for it");
pub const QUERIES: Claim =
    Claim::desirable("queries", "a query does not wait for another thread's long call");
pub const GREEN_CONTEXT: Claim = Claim::desirable(
    "green_context",
    "a green context's default stream waits for its blocking streams",
);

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

pub fn try_queries(bench: &Bench) -> Outcome {
    let mut worker = bench.without_interposer("selftest-query").map_err(Stop::in_preparation)?;
    worker.obey(Order::CreateStream).map_err(Stop::in_preparation)?;
    let mut lines = Vec::new();
    let mut has_long_call = false;
    let mut blocks = false;
    for call in LongCall::ALL {
        let done = worker.obey(Order::QueryDuring(call))?;
        let took = format!("{} took {}", call.name(), millis(done.length()));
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

pub fn try_green_context(bench: &Bench) -> Outcome {
    if cuda_version().is_ok_and(|version| version < FIRST_CUDA_WITH_GREEN_CONTEXTS) {
        return Stop::untried("CUDA has no green contexts before version 12.4");
    }
    let mut worker = bench.without_interposer("selftest-green").map_err(Stop::in_preparation)?;
    for order in [Order::CreateGreenContext, WARM_UP, Order::CreateStream] {
        worker.obey(order).map_err(Stop::in_preparation)?;
    }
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
