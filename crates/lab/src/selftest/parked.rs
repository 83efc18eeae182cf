//! What a process may do, or suffer, while it is parked.
//!
//! Each trial has three workers. The holder keeps the GPU for a while, which parks
//! the subject and a bystander. Whatever the subject does, the others must go on.

use super::assumption::{Claim, Outcome, Step, Stop, millis};
use super::bench::{Bench, STATUS_INTERVAL, listing};
use super::order::{Done, Order, WARM_UP, Work};
use super::worker::Worker;
use gpuprio_api::status::{State, Status};
use gpuprio_daemon::LAST_REPEAT;
use gpuprio_linux::clock;
use std::time::Duration;

pub const KILL: Claim = Claim::essential("kill", "a parked process can be killed");
pub const NEW_CONTEXT: Claim =
    Claim::essential("new_context", "a parked process can create a context, which is parked too");
pub const DESTROY_STREAM: Claim =
    Claim::essential("destroy_stream", "a parked process can destroy a stream, and go on");
pub const DESTROY_CONTEXT: Claim =
    Claim::essential("destroy_context", "a parked process can destroy a context, and go on");
pub const WATCHDOG: Claim =
    Claim::essential("watchdog", "parked work outlasts the driver's watchdog of 5 s");
pub const FAULT: Claim = Claim::essential("fault", "a fault in a parked process harms no other");

/// Well within the default `rt_runtime`.
const HOLD: Duration = Duration::from_millis(500);
const HOLD_PAST_WATCHDOG: Duration = Duration::from_secs(6);
/// Keeps holds that follow each other within the default `rt_runtime`.
const REST: Duration = Duration::from_millis(100);
/// What a parked worker is given to do. It is more than a new TSG gets before it is found.
const PARKED_WORK: Order = Order::Run(Work::short_kernels(Duration::from_millis(50)));

/// A daemon that has to poll finds a new context within this time.
const TIME_TO_FIND: Duration = Duration::from_millis(250);

struct Workers<'a> {
    bench: &'a Bench<'a>,
    /// It comes first, so that it ends first.
    holder: Worker,
    subject: Worker,
    bystander: Worker,
}

/// The time in which the holder has kept the GPU.
struct Hold {
    holder: Done,
    /// The length of the holder's work.
    length: Duration,
}

impl Hold {
    /// Whether the others were certainly still to be parked at `time`.
    fn covers(&self, time: Duration) -> bool {
        // A real kernel's clock is not quite the CPU's.
        time < self.holder.start + self.length.mul_f64(0.99)
    }

    /// Says when something happened, and what it cost the holder.
    fn describe(&self, what: &str, time: Duration) -> String {
        let when = if time < self.holder.end { "while parked" } else { "only after unparking" };
        let lost = self.holder.length().saturating_sub(self.length);
        format!("{what} {when}, and the holder lost {}", millis(lost))
    }
}

fn is_parked(status: &Status, worker: &Worker) -> bool {
    listing(status, worker).is_some_and(|process| process.state == State::Parked)
}

/// How often the policy has taken the GPU from a worker.
fn times_cut_short(status: &Status, worker: &Worker) -> u64 {
    listing(status, worker).map_or(0, |process| process.throttles)
}

impl<'a> Workers<'a> {
    /// The subject obeys `preparation` before anybody is parked.
    fn new(bench: &'a Bench, preparation: &[Order]) -> Step<Self> {
        Self::prepare(bench, preparation).map_err(Stop::in_preparation)
    }

    fn prepare(bench: &'a Bench, preparation: &[Order]) -> Step<Self> {
        let holder = bench.urgent("selftest-holder")?;
        let bystander = bench.background("selftest-other")?;
        let mut subject = bench.background("selftest-parked")?;
        for order in preparation {
            subject.obey(*order)?;
        }
        Ok(Self { bench, holder, subject, bystander })
    }

    /// Starts the holder's work, and returns when the bystander is parked with work to do.
    fn begin_hold(&mut self, length: Duration) -> Step<()> {
        std::thread::sleep(REST);
        self.holder.send(Order::Run(Work::short_kernels(length)))?;
        let too_late = clock::now() + length / 2;
        while clock::now() < too_late {
            if is_parked(&self.bench.status()?, &self.bystander) {
                return self.bystander.send(PARKED_WORK);
            }
            std::thread::sleep(STATUS_INTERVAL);
        }
        self.holder.finish()?;
        Stop::untried("the daemon did not park the test's processes in time")
    }

    /// The same, and the subject is parked too.
    fn park(&mut self, length: Duration) -> Step<()> {
        self.begin_hold(length)?;
        if !is_parked(&self.bench.status()?, &self.subject) {
            return Stop::untried(format!("the daemon did not park {}", self.subject.name()));
        }
        Ok(())
    }

    /// Waits for the holder's work, and then for the bystander's.
    fn end_hold(&mut self, length: Duration) -> Step<Hold> {
        let hold = Hold { holder: self.holder.finish()?, length };
        let work = self.bystander.finish()?;
        if times_cut_short(&self.bench.status()?, &self.holder) > 0 {
            return Stop::untried(format!(
                "`rt_runtime` or a budget lets no process hold the GPU for {} ms",
                length.as_millis()
            ));
        }
        if hold.covers(work.end) {
            return Stop::fails(format!("{} ran while it was parked", self.bystander.name()));
        }
        Ok(hold)
    }

    /// The subject's [`PARKED_WORK`] must succeed, and not before its time.
    fn finish_subject(&mut self, hold: &Hold) -> Step<()> {
        if hold.covers(self.subject.finish()?.end) {
            return Stop::fails(format!("{} ran while it was parked", self.subject.name()));
        }
        Ok(())
    }
}

/// The subject makes a call while it is parked, and then launches work.
fn try_call(bench: &Bench, preparation: &[Order], call: Order) -> Outcome {
    let mut workers = Workers::new(bench, preparation)?;
    if bench.has_open_module {
        // A further disable of new channels would hide that the call has enabled them.
        std::thread::sleep(TIME_TO_FIND + LAST_REPEAT);
    }
    workers.park(HOLD)?;
    workers.subject.send(call)?;
    if bench.has_open_module {
        std::thread::sleep(TIME_TO_FIND);
    }
    workers.subject.send(PARKED_WORK)?;
    let hold = workers.end_hold(HOLD)?;
    let call = workers.subject.finish()?;
    workers.finish_subject(&hold)?;
    Ok(hold.describe("the call returned", call.end))
}

pub fn try_new_context(bench: &Bench) -> Outcome {
    try_call(bench, &[], Order::CreateContext)
}

pub fn try_destroy_stream(bench: &Bench) -> Outcome {
    try_call(bench, &[Order::CreateStream, WARM_UP], Order::DestroyStream)
}

pub fn try_destroy_context(bench: &Bench) -> Outcome {
    try_call(bench, &[Order::CreateContext, WARM_UP], Order::DestroyContext)
}

pub fn try_kill(bench: &Bench) -> Outcome {
    let mut workers = Workers::new(bench, &[])?;
    workers.subject.send(Order::Repeat(Work::short_kernels(HOLD)))?;
    workers.park(HOLD)?;
    workers.subject.kill()?;
    let ended = clock::now();
    let hold = workers.end_hold(HOLD)?;
    bench.await_status("the daemon still lists it", |status| {
        listing(status, &workers.subject).is_none()
    })?;
    Ok(hold.describe("it ended", ended))
}

pub fn try_watchdog(bench: &Bench) -> Outcome {
    let status = bench.status()?;
    let runtime = Duration::from_nanos(status.rt_runtime_ns);
    if status.rt_runtime_ns < status.rt_period_ns && runtime <= HOLD_PAST_WATCHDOG {
        return Stop::untried(format!(
            "no process stays parked for that long, since `rt_runtime` is {} ms",
            runtime.as_millis()
        ));
    }
    let mut workers = Workers::new(bench, &[])?;
    workers.park(HOLD_PAST_WATCHDOG)?;
    workers.subject.send(PARKED_WORK)?;
    let hold = workers.end_hold(HOLD_PAST_WATCHDOG)?;
    workers.finish_subject(&hold)?;
    Ok(format!("it was parked for {} s", HOLD_PAST_WATCHDOG.as_secs()))
}

/// A parked kernel cannot fault, so this one does as it is unparked. A second hold
/// then parks and unparks the context that the driver has killed.
pub fn try_fault(bench: &Bench) -> Outcome {
    let mut workers = Workers::new(bench, &[])?;
    workers.park(HOLD)?;
    workers.subject.send(Order::LaunchFault)?;
    workers.subject.send(Order::Wait)?;
    workers.end_hold(HOLD)?;
    workers.subject.finish().map_err(Stop::in_preparation)?;
    let Err(error) = workers.subject.answer()? else {
        return Stop::untried("the kernel did not fault");
    };

    workers.begin_hold(HOLD)?;
    workers.end_hold(HOLD)?;
    workers.subject.kill()?;
    workers.holder.obey(WARM_UP)?;
    workers.bystander.obey(WARM_UP)?;
    Ok(format!("the others went on after its {error}"))
}
