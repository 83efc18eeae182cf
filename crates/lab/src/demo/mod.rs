//! The demo: the tasks of a [`Scenario`], unmanaged and then under gpuprio.

mod bounds;
mod case_study;
mod report;

pub use case_study::case_study;
pub use report::{Figures, Outcome, Report};

use crate::Result;
use crate::workload::{Priorities, Responses, Runner, Task};
use gpuprio_analysis::Policy;
use gpuprio_client::Client;
use gpuprio_daemon::Backend;
use gpuprio_linux::{clock, machine};
use gpuprio_protocol::status::Status;
use std::path::Path;
use std::time::Duration;

/// How often the progress of a run is reported.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// Tasks, as they are placed on this machine.
#[derive(Debug)]
pub struct Scenario {
    /// None of them has the interposer yet.
    pub tasks: Vec<Task>,
    /// How the daemon sees them, and how they wait for the GPU.
    pub policy: Policy,
    /// What the reader of the results should know about them.
    pub notes: Vec<String>,
}

/// Which of the two runs goes on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// The first, in which nobody has a GPU priority.
    Unmanaged,
    /// The second, under gpuprio.
    Managed,
}

/// One of the two runs.
#[derive(Debug)]
pub struct Run {
    /// When all tasks were first released.
    pub start: Duration,
    /// Each task's process.
    pub pids: Vec<i32>,
    responses: Vec<Responses>,
    is_real_time: bool,
    /// For how long a hypervisor ran something else on the cores.
    stolen: Duration,
}

/// Both runs of a scenario.
#[derive(Debug)]
pub struct Comparison {
    /// Without GPU priorities.
    pub unmanaged: Run,
    /// With them.
    pub managed: Run,
    /// Of each run.
    length: Duration,
    /// The daemon's status before the second run.
    daemon: Status,
}

/// `on_progress` hears how much of `length` has passed.
fn run(
    runner: &Runner,
    tasks: &[Task],
    priorities: Priorities,
    length: Duration,
    on_progress: impl Fn(Duration),
) -> Result<Run> {
    on_progress(Duration::ZERO);
    let mut group = runner.spawn(tasks, priorities)?;
    let start = group.start(length)?;
    let stolen_before = machine::stolen_time();
    while clock::now() < start + length {
        std::thread::sleep(PROGRESS_INTERVAL);
        on_progress(clock::now().saturating_sub(start).min(length));
    }
    Ok(Run {
        start,
        stolen: machine::stolen_time().saturating_sub(stolen_before),
        pids: group.pids(),
        is_real_time: group.is_real_time,
        responses: group.finish()?,
    })
}

impl Scenario {
    /// The tasks, with the interposer in those that `wants` it.
    fn interposed(&self, wants: impl Fn(&Task) -> bool) -> Vec<Task> {
        self.tasks.iter().map(|task| Task { interposed: wants(task), ..task.clone() }).collect()
    }

    /// Only runs the tasks, under the daemon that is there.
    pub fn load(&self, length: Duration) -> Result<()> {
        Client::default().status()?;
        let tasks = self.interposed(|_| !self.policy.polls());
        run(&Runner::new(None)?, &tasks, Priorities::ByPolicy, length, |_| {})?;
        Ok(())
    }

    /// Runs the tasks twice, each time for `length`. `folder` is for the files of a
    /// daemon of our own. `on_progress` hears how much of both runs has passed.
    pub fn compare(
        &self,
        length: Duration,
        folder: Option<&Path>,
        on_progress: impl Fn(Phase, Duration),
    ) -> Result<Comparison> {
        let mut runner = Runner::new(folder)?;
        let unmanaged = run(&runner, &self.tasks, Priorities::Off, length, |passed| {
            on_progress(Phase::Unmanaged, passed);
        })?;
        runner.ensure_daemon()?;
        let daemon = runner.client().status()?;
        let all_need_it =
            Backend::named(&daemon.backend).is_some_and(|backend| backend.needs_interposer);
        let tasks =
            self.interposed(|task| all_need_it || (task.priority > 0 && !self.policy.polls()));
        let managed = run(&runner, &tasks, Priorities::Own, length, |passed| {
            on_progress(Phase::Managed, length + passed);
        })?;
        Ok(Comparison { unmanaged, managed, length, daemon })
    }
}
