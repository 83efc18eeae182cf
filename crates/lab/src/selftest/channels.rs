//! Whether NVIDIA's open kernel module really stops a kernel. Its firmware is closed, and a
//! call that succeeds proves nothing. These trials make the daemon's calls themselves.

use super::assumption::{Claim, Outcome, Step, Stop, Verdict, millis};
use super::order::{Order, WARM_UP};
use super::verdicts::{News, Verdicts};
use super::worker::{PATIENCE, Worker};
use crate::Result;
use gpuprio_daemon::{NvidiaTrial, TrialChannels};
use std::fmt::Display;
use std::thread::sleep;
use std::time::{Duration, Instant};

pub const CLAIMS: [Claim; 2] = [STOPS, NOT_COUNTED];
const DRIVER: Claim =
    Claim::desirable("open_module", "the GPUs of NVIDIA's kernel module can be opened");
const STOPS: Claim = Claim::essential(
    "stop_and_resume",
    "a running kernel stops when its channels are disabled, and then resumes",
);
const NOT_COUNTED: Claim = Claim::desirable("not_counted", "one enable undoes two disables");
const NOTED: Claim = Claim::essential("noted", "the result is noted for the daemon");

const KERNEL: Duration = Duration::from_millis(200);
/// What a kernel has written before it was stopped has arrived after this long.
const SETTLING: Duration = Duration::from_millis(100);
/// For how long its count is then watched.
const PAUSE: Duration = Duration::from_millis(200);
const COUNT_INTERVAL: Duration = Duration::from_millis(1);
/// A kernel that has ended when the disable returns shows nothing, and is tried again.
const ATTEMPTS: usize = 3;
/// A call of the driver that takes longer has hung.
const LONGEST_CALL: Duration = Duration::from_secs(2);

fn failure(error: impl Display) -> Stop {
    Stop::Fails(error.to_string())
}

fn call<E: Display>(call: impl FnOnce() -> std::result::Result<(), E>) -> Step<()> {
    let start = Instant::now();
    let result = call();
    if start.elapsed() > LONGEST_CALL {
        return Stop::hangs(format!("a call of the driver took {}", millis(start.elapsed())));
    }
    result.map_err(failure)
}

/// A worker on one GPU.
struct Subject {
    /// It is closed first, so that the worker's end frees its memory.
    channels: TrialChannels,
    worker: Worker,
}

/// What has become of a kernel whose channels were disabled for a while.
#[derive(PartialEq)]
enum Sighting {
    RanOn,
    HadEnded,
    StoodAt(Duration),
}

impl Subject {
    fn start(driver: &NvidiaTrial, gpu: usize, uuid: &str) -> Step<Self> {
        let worker = Worker::start("selftest-gpu", &[("CUDA_VISIBLE_DEVICES", uuid.as_ref())])?;
        Ok(Self { channels: driver.channels(gpu, worker.pid()).map_err(failure)?, worker })
    }

    fn count(&mut self) -> Step<Duration> {
        Ok(self.worker.obey(Order::ReadCount)?.count)
    }

    fn await_count(&mut self, least: Duration) -> Step<()> {
        let start = Instant::now();
        while self.count()? < least {
            if start.elapsed() > PATIENCE {
                return Stop::hangs(format!("the kernel did not count to {}", millis(least)));
            }
            sleep(COUNT_INTERVAL);
        }
        Ok(())
    }

    /// When a kernel's end is told says nothing, since a disable may hold back just that.
    fn disable_and_watch(&mut self, restarts: bool) -> Step<Sighting> {
        call(|| self.channels.disable())?;
        if restarts {
            call(|| self.channels.restart_runlist())?;
        }
        if self.count()? >= KERNEL {
            return Ok(Sighting::HadEnded);
        }
        sleep(SETTLING);
        let count = self.count()?;
        sleep(PAUSE);
        let has_stood = count < KERNEL && self.count()? == count;
        Ok(if has_stood { Sighting::StoodAt(count) } else { Sighting::RanOn })
    }

    fn interrupt(&mut self, restarts: bool) -> Step<Sighting> {
        self.worker.obey(Order::StartCount(KERNEL))?;
        self.await_count(KERNEL / 10)?;
        let sighting = self.disable_and_watch(restarts);
        let enabled = call(|| self.channels.enable());
        let sighting = sighting?;
        enabled?;
        self.await_count(KERNEL)?;
        self.worker.obey(Order::Wait)?;
        Ok(sighting)
    }

    /// Also returns whether that has taken a restart of the runlist.
    fn try_to_stop(&mut self) -> Step<(String, bool)> {
        for restarts in [false, true] {
            let mut sighting = Sighting::HadEnded;
            for _ in 0..ATTEMPTS {
                if sighting == Sighting::HadEnded {
                    sighting = self.interrupt(restarts)?;
                }
            }
            let Sighting::StoodAt(count) = sighting else { continue };
            let how = if restarts { ", but only after a restart of the runlist" } else { "" };
            let finding = format!(
                "with {} channels disabled{how}, its count stood at {} of {}, and then went on",
                self.channels.count(),
                millis(count),
                millis(KERNEL)
            );
            return Ok((finding, restarts));
        }
        Stop::fails("the driver accepts the call, but the kernel went on counting")
    }

    fn try_two_disables(&mut self) -> Outcome {
        let disabled = (0..2).try_for_each(|_| call(|| self.channels.disable()));
        let enabled = call(|| self.channels.enable());
        self.worker.send(WARM_UP)?;
        let is_free = self.worker.answers_within(SETTLING + PAUSE)?;
        disabled.and(enabled).and(call(|| self.channels.enable()))?;
        self.worker.finish()?;
        if is_free {
            Ok(String::new())
        } else {
            Stop::fails("each needs its own; gpuprio works either way")
        }
    }
}

fn try_gpu(verdicts: &mut Verdicts, driver: &NvidiaTrial, gpu: usize, uuid: &str) -> Result<()> {
    let mut subject = None;
    let stopped = verdicts.attempt(|| match driver.problem(gpu) {
        Some(problem) => Stop::untried(problem),
        None => subject.insert(Subject::start(driver, gpu, uuid)?).try_to_stop(),
    });
    let noted = match &stopped {
        Ok((_, needs_restart)) if verdicts.wants_all() => driver.note_pass(gpu, *needs_restart),
        // Some trials alone earn nothing.
        Ok(_) => Ok(()),
        Err(_) => driver.note_failure(gpu),
    };
    let stops_at_once = matches!(stopped, Ok((_, false)));
    verdicts.give(STOPS, Some(uuid), stopped.map(|(finding, _)| finding))?;
    if verdicts.wants_any(&[NOT_COUNTED]) {
        let counted = verdicts.attempt(|| match &mut subject {
            Some(subject) if stops_at_once => subject.try_two_disables(),
            _ => Stop::untried("a disable alone stops no kernel"),
        });
        verdicts.give(NOT_COUNTED, Some(uuid), counted)?;
    }
    if let Err(error) = noted {
        let folder = gpuprio_core::state_dir();
        let finding = format!("cannot write to {folder:?}: {error}; try sudo");
        verdicts.give(NOTED, Some(uuid), Stop::fails(finding))?;
    }
    Ok(())
}

/// Tries each GPU of the open kernel module, and returns its version. `None` under any other driver.
pub fn try_gpus(verdicts: &mut Verdicts) -> Result<Option<String>> {
    let driver = match NvidiaTrial::open() {
        None => return Ok(None),
        Some(Ok(driver)) => driver,
        Some(Err(error)) => {
            let stop =
                if NvidiaTrial::is_ruled_out_by(&error) { Stop::Untried } else { Stop::Fails };
            return verdicts.give(DRIVER, None, Err(stop(error.to_string()))).map(|()| None);
        }
    };
    verdicts.tell(News::Driver(driver.version()));
    for (gpu, uuid) in driver.gpus().iter().enumerate() {
        try_gpu(verdicts, &driver, gpu, uuid)?;
    }
    Ok(Some(driver.version().into()))
}

/// Whether these trials have let `auto` take the backend for some GPU.
pub fn have_earned_backend(verdicts: &Verdicts) -> bool {
    verdicts.wants_all()
        && verdicts.has(STOPS, Verdict::Holds)
        && !verdicts.has(NOTED, Verdict::Fails)
}
