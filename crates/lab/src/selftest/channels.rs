//! Whether NVIDIA's open kernel module really stops a kernel. Its firmware is closed, and a
//! call that succeeds proves nothing. These trials make the daemon's calls themselves.

use super::assumption::{Assumption, Claim, Outcome, Step, Stop, Verdict, millis};
use super::bench::WARM_UP;
use super::order::{Order, Work};
use super::worker::Worker;
use crate::Result;
use gpuprio_daemon::{NvidiaTrial, TrialChannels};
use gpuprio_linux::clock;
use std::fmt::Display;
use std::time::Duration;

const DRIVER: Claim =
    Claim::desirable("open_module", "the GPUs of NVIDIA's kernel module can be opened");
const STOPS: Claim = Claim::essential(
    "stop_and_resume",
    "a running kernel stops when its channels are disabled, and then resumes",
);
const NOT_COUNTED: Claim = Claim::desirable("not_counted", "one enable undoes two disables");
const NOTED: Claim = Claim::essential("noted", "the result is noted for the daemon");

const KERNEL: Order = Order::Run(Work::one_block(Duration::from_millis(100)));
/// Other programs may slow the kernel down, so its pause is this many times its usual length.
const PAUSE_FACTOR: u32 = 3;
/// A kernel that has not started when it is disabled shows nothing, and is tried again.
const ATTEMPTS: usize = 3;

fn failure(error: impl Display) -> Stop {
    Stop::Fails(error.to_string())
}

/// A worker on one GPU.
struct Subject {
    /// It is closed first, so that the worker's end frees its memory.
    channels: TrialChannels,
    worker: Worker,
    /// How long [`KERNEL`] takes if it is left alone.
    usual: Duration,
}

/// What has become of a kernel whose channels were disabled for a while.
enum Sighting {
    RanOn,
    /// It took all of its time after the enable.
    HadNotStarted,
    Stopped {
        pause: Duration,
        rest: Duration,
    },
}

impl Subject {
    fn start(driver: &NvidiaTrial, gpu: usize, uuid: &str) -> Step<Self> {
        let mut worker = Worker::spawn_on(uuid, "selftest-gpu")?;
        worker.obey(Order::CreateContext)?;
        worker.obey(WARM_UP)?;
        let usual = worker.obey(KERNEL)?.length();
        Ok(Self { channels: driver.channels(gpu, worker.pid()).map_err(failure)?, worker, usual })
    }

    fn interrupt(&mut self, restarts: bool) -> Step<Sighting> {
        self.worker.send(KERNEL)?;
        std::thread::sleep(self.usual / 2);
        let mut disabled = self.channels.disable();
        if restarts {
            disabled = disabled.and_then(|()| self.channels.restart_runlist());
        }
        let pause = PAUSE_FACTOR * self.usual;
        std::thread::sleep(pause);
        let enabled_at = clock::now();
        let enabled = self.channels.enable();
        disabled.and(enabled).map_err(failure)?;
        Ok(match self.worker.finish()?.end.checked_sub(enabled_at) {
            None => Sighting::RanOn,
            Some(rest) if rest > self.usual.mul_f64(0.9) => Sighting::HadNotStarted,
            Some(rest) => Sighting::Stopped { pause, rest },
        })
    }

    /// Also returns whether that has taken a restart of the runlist.
    fn try_to_stop(&mut self) -> Step<(String, bool)> {
        for restarts in [false, true] {
            let mut sighting = Sighting::HadNotStarted;
            for _ in 0..ATTEMPTS {
                if matches!(sighting, Sighting::HadNotStarted) {
                    sighting = self.interrupt(restarts)?;
                }
            }
            let Sighting::Stopped { pause, rest } = sighting else { continue };
            let how = if restarts { ", but only after a restart of the runlist" } else { "" };
            let finding = format!(
                "with {} channels disabled, a kernel of {} stood still for {}{how}, and ended {} later",
                self.channels.count(),
                millis(self.usual),
                millis(pause),
                millis(rest)
            );
            return Ok((finding, restarts));
        }
        Stop::fails("the driver accepts the call, but the kernel was not seen to stop")
    }

    fn try_two_disables(&mut self) -> Outcome {
        self.channels.disable().and_then(|()| self.channels.disable()).map_err(failure)?;
        self.channels.enable().map_err(failure)?;
        self.worker.send(WARM_UP)?;
        let is_free = self.worker.answers_within(PAUSE_FACTOR * self.usual)?;
        self.channels.enable().map_err(failure)?;
        self.worker.finish()?;
        if is_free {
            Ok(String::new())
        } else {
            Stop::fails("each needs its own; gpuprio works either way")
        }
    }
}

fn try_gpu(driver: &NvidiaTrial, gpu: usize, uuid: &str) -> Result<Vec<Assumption>> {
    let mut subject = None;
    let stopped = match driver.problem(gpu) {
        Some(problem) => Stop::untried(problem),
        None => Subject::start(driver, gpu, uuid).and_then(|it| subject.insert(it).try_to_stop()),
    };
    let noted = match &stopped {
        Ok((_, needs_restart)) => driver.note_pass(gpu, *needs_restart),
        Err(_) => driver.note_failure(gpu),
    };
    let counted = match subject.as_mut().filter(|_| matches!(stopped, Ok((_, false)))) {
        Some(subject) => subject.try_two_disables(),
        None => Stop::untried("a disable alone stops no kernel"),
    };
    let mut assumptions =
        vec![STOPS.judge(stopped.map(|(finding, _)| finding))?, NOT_COUNTED.judge(counted)?];
    if let Err(error) = noted {
        let folder = gpuprio_protocol::state_dir();
        assumptions.push(
            NOTED.judge(Stop::fails(format!("cannot write to {folder:?}: {error}; try sudo")))?,
        );
    }
    for assumption in &mut assumptions {
        assumption.gpu = Some(uuid.into());
    }
    Ok(assumptions)
}

/// What the trials on all GPUs have shown. It is empty under any other driver.
#[derive(Default)]
pub struct Findings {
    pub assumptions: Vec<Assumption>,
    driver: Option<NvidiaTrial>,
}

impl Findings {
    pub fn gather() -> Result<Self> {
        let mut findings = Self::default();
        match NvidiaTrial::open() {
            None => {}
            Some(Err(error)) if NvidiaTrial::is_ruled_out_by(&error) => {
                findings.assumptions.push(DRIVER.judge(Stop::untried(error.to_string()))?);
            }
            Some(Err(error)) => findings.assumptions.push(DRIVER.judge(Err(failure(error)))?),
            Some(Ok(driver)) => {
                for (gpu, uuid) in driver.gpus().iter().enumerate() {
                    findings.assumptions.extend(try_gpu(&driver, gpu, uuid)?);
                }
                findings.driver = Some(driver);
            }
        }
        Ok(findings)
    }

    pub fn driver_version(&self) -> Option<String> {
        self.driver.as_ref().map(|driver| driver.version().into())
    }

    /// Whether `auto` may now take the backend for some GPU.
    pub fn allow_backend(&self) -> bool {
        let has_stopped = |it: &Assumption| STOPS.is_that_of(it) && it.verdict == Verdict::Holds;
        self.assumptions.iter().any(has_stopped)
            && !self.assumptions.iter().any(|it| NOTED.is_that_of(it))
    }

    /// The backend has failed another trial, so `auto` must not take it.
    pub fn withdraw(&self) -> Result<()> {
        let Some(driver) = &self.driver else { return Ok(()) };
        Ok((0..driver.gpus().len()).try_for_each(|gpu| driver.note_failure(gpu))?)
    }
}
