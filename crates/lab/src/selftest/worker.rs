//! A worker, as the self-test sees it.

use super::assumption::{Step, Stop};
use super::order::{Answer, Done, Order};
use crate::workload::process::TaskProcess;
use std::path::Path;
use std::time::Duration;

/// The longest wait for anything. A Jetson takes seconds to start CUDA and compile PTX.
pub const PATIENCE: Duration = Duration::from_secs(15);

/// Dropping this kills it.
pub struct Worker(TaskProcess);

impl Worker {
    pub fn spawn(name: &str, interposed: bool, socket: &Path) -> Step<Self> {
        let interposer = interposed.then(crate::libraries::interposer).transpose()?;
        Ok(Self(TaskProcess::spawn(name, &["--worker"], interposer.as_deref(), socket)?))
    }

    /// One without the interposer, which sees only the GPU with this UUID.
    pub fn spawn_on(gpu: &str, name: &str) -> Step<Self> {
        Ok(Self(TaskProcess::spawn_with(
            name,
            &["--worker"],
            &[("CUDA_VISIBLE_DEVICES", gpu.as_ref())],
        )?))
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
            return Stop::fails(format!("{} did not answer within {seconds} s", self.name()));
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

    /// Fails if a worker that should repeat its work for ever has given up.
    pub fn check_repeats(&mut self) -> Step<()> {
        if self.0.await_answer(Duration::ZERO)? {
            self.finish()?;
        }
        Ok(())
    }

    /// Returns when it has ended.
    pub fn kill(&mut self) -> Step<()> {
        if !self.0.kill() {
            return Stop::fails(format!("{} did not end after SIGKILL", self.name()));
        }
        Ok(())
    }
}
