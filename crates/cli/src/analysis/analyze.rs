//! `gpuprio analyze`.

use super::verdict::Printout;
use super::{Choice, refuse_to_overwrite};
use crate::destination::Destination;
use crate::{exit, output};
use anyhow::{Result, ensure};
use gpuprio_analysis::analyze;
use gpuprio_api::Client;
use gpuprio_core::Plain;
use gpuprio_experiments::Method;
use gpuprio_observe::running;
use gpuprio_taskset::rules::PolicyFiles;
use gpuprio_taskset::search::Headroom;
use gpuprio_taskset::{TaskFile, platform};
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Arguments {
    /// The task set
    file: PathBuf,
    #[command(flatten)]
    choice: Choice,
    /// Write a policy under which the bounds hold, and keep your own rules in it; without a
    /// file, print only the policy
    #[arg(long, value_name = "POLICY")]
    emit_rules: Option<Option<PathBuf>>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let prints_policy = arguments.emit_rules == Some(None);
    ensure!(
        !(prints_policy && arguments.json),
        "--json and the policy cannot both be printed: give --emit-rules a file"
    );
    let mut file = TaskFile::read(&arguments.file)?;
    let daemon = Client::default().status().ok();
    if let Some(status) = &daemon {
        platform::fit_to_cores(&mut file.set, status);
    }
    let choice = &arguments.choice;
    let set = choice.task_set(&file)?;
    let report = analyze(&set, choice.variant, choice.method)?;
    let mut warnings = choice.warnings(&file, &report);
    if let Some(status) = &daemon {
        warnings.extend(running::of_platform(&file, status));
    }
    match (&arguments.emit_rules, &daemon) {
        (Some(path), daemon) => {
            if let Some(path) = path {
                refuse_to_overwrite(&arguments.file, path)?;
            }
            let destination = Destination::open(path.as_deref())?;
            let written = match &destination {
                Destination::File(real) => Some(real.as_path()),
                _ => None,
            };
            let files = PolicyFiles::new(path.as_deref(), written, daemon.as_ref());
            let mut emitted = files.emit(&file, &set, choice.variant)?;
            if !report.is_schedulable {
                emitted.mark_as_unschedulable();
            }
            destination.commit(&emitted.text)?;
            warnings.append(&mut emitted.warnings);
        }
        (None, Some(status)) => {
            warnings.extend(running::of_policy(&file, &set, choice.variant, status))
        }
        (None, None) => {}
    }
    output::warn(&warnings);

    let has_headroom = report.is_schedulable && !prints_policy && choice.method == Method::Safe;
    let headroom = if has_headroom { Some(Headroom::of(&set, choice.variant)) } else { None };
    let verdict = Printout { set: &set, choice, report: &report, headroom: headroom.as_ref() };
    if arguments.json {
        output::print_json(&verdict.json(&warnings))?;
    } else if !prints_policy {
        output::print(verdict.text())?;
    } else {
        for problem in verdict.problems() {
            output::note(Plain(&problem));
        }
    }
    Ok(exit::verdict(report.is_schedulable))
}
