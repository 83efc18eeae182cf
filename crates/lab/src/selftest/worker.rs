//! A worker, as the self-test sees it.

use super::assumption::{Step, Stop};
use super::order::{Answer, Done, Order, WARM_UP};
use super::serve::GRACE;
use crate::workload::process::{TaskProcess, task_command};
use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::time::Duration;

/// The longest wait for anything. A Jetson takes seconds to start CUDA and compile PTX.
pub const PATIENCE: Duration = Duration::from_secs(15);

/// Dropping this lets it finish its kernels and end, since a kill in the middle of one can
/// make the driver log an error.
pub struct Worker(TaskProcess);

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.dismiss(GRACE);
    }
}

impl Worker {
    /// It has a context, and has run a kernel. It has no interposer unless `variables` name one.
    pub fn start(name: &str, variables: &[(&str, &OsStr)]) -> Step<Self> {
        let mut command = task_command(name)?;
        // A group of its own keeps Ctrl-C from killing it. It ends with its input.
        command.arg("--worker").envs(variables.iter().copied()).process_group(0);
        let mut worker = Self(TaskProcess::spawn(name, &mut command)?);
        worker.obey(Order::CreateContext)?;
        worker.obey(WARM_UP)?;
        Ok(worker)
    }

    pub fn answers_within(&self, patience: Duration) -> Step<bool> {
        Ok(self.0.await_answer(patience)?)
    }

    pub fn name(&self) -> &str {
        self.0.name()
    }

    pub fn pid(&self) -> i32 {
        self.0.pid()
    }

    /// Does not wait for the answer.
    pub fn send(&mut self, order: Order) -> Step<()> {
        Ok(self.0.send(&order)?)
    }

    /// The answer to the oldest order that has had none.
    pub fn answer(&mut self) -> Step<Answer> {
        if !self.0.await_answer(PATIENCE)? {
            let seconds = PATIENCE.as_secs();
            return Stop::hangs(format!("{} did not answer within {seconds} s", self.name()));
        }
        Ok(self.0.receive()?)
    }

    /// The same, for an order that must succeed.
    pub fn finish(&mut self) -> Step<Done> {
        self.answer()?.map_err(|error| Stop::Fails(format!("{}: {error}", self.name())))
    }

    pub fn obey(&mut self, order: Order) -> Step<Done> {
        self.send(order)?;
        self.finish()
    }

    /// Fails if a worker that should repeat its work has given up.
    pub fn check_repeats(&mut self) -> Step<()> {
        if self.0.await_answer(Duration::ZERO)? {
            self.finish()?;
        }
        Ok(())
    }

    /// Returns when it has ended.
    pub fn kill(&mut self) -> Step<()> {
        if !self.0.kill() {
            return Stop::hangs(format!("{} did not end after SIGKILL", self.name()));
        }
        Ok(())
    }
}
