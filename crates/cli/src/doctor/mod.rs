//! `gpuprio doctor`.

mod backend;
mod losses;
mod machine;
mod scheduling;

use crate::{exit, output};
use anyhow::Result;
use gpuprio_client::Client;
use gpuprio_lab::machine::is_emulated;
use gpuprio_protocol::Plain;
use serde::Serialize;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Arguments {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    /// gpuprio works, but promises less.
    Warning,
    /// It does not work.
    Problem,
}

#[derive(Serialize)]
struct Check {
    name: &'static str,
    level: Level,
    finding: String,
    /// What to do, unless all is well.
    advice: Option<&'static str>,
}

impl Check {
    fn ok(name: &'static str, finding: impl Into<String>) -> Self {
        Self { name, level: Level::Ok, finding: finding.into(), advice: None }
    }

    fn warning(name: &'static str, finding: impl Into<String>, advice: &'static str) -> Self {
        Self { level: Level::Warning, advice: Some(advice), ..Self::ok(name, finding) }
    }

    fn problem(name: &'static str, finding: impl Into<String>, advice: &'static str) -> Self {
        Self { level: Level::Problem, ..Self::warning(name, finding, advice) }
    }

    fn describe(&self) -> String {
        let level = match self.level {
            Level::Ok => "ok",
            Level::Warning => "warning",
            Level::Problem => "PROBLEM",
        };
        let advice =
            self.advice.map(|advice| format!("\n{:21}-> {advice}", "")).unwrap_or_default();
        format!("{level:8} {:11} {}{advice}", self.name, Plain(&self.finding))
    }
}

#[derive(Serialize)]
struct Report {
    healthy: bool,
    emulated: bool,
    /// The one in use, or else the one that a daemon would pick.
    backend: String,
    checks: Vec<Check>,
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let status = Client::default().status();
    let backend = status.as_ref().map_or_else(|_| backend::Facts::probed(), backend::Facts::of);
    let mut checks = vec![machine::board(), machine::release()];
    checks.extend(backend.checks());
    checks.extend(machine::permissions(status.is_ok()));
    match &status {
        Ok(status) => {
            checks.extend(scheduling::daemon(status));
            checks.extend(losses::checks(status));
        }
        Err(error) => checks.push(Check::problem(
            "daemon",
            error.to_string(),
            "Without it nobody has priority.",
        )),
    }
    let healthy = checks.iter().all(|check| check.level != Level::Problem);
    if arguments.json {
        output::print_json(&Report {
            healthy,
            emulated: is_emulated(),
            backend: backend.name,
            checks,
        })?;
    } else {
        output::print(checks.iter().map(Check::describe).collect::<Vec<_>>().join("\n"))?;
    }
    Ok(exit::verdict(healthy))
}
