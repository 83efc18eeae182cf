//! `gpuprio analyze`.

use super::verdict::Verdict;
use super::{Choice, refuse_to_overwrite, warnings};
use crate::{destination, exit, output};
use anyhow::{Result, ensure};
use gpuprio_analysis::analyze;
use gpuprio_protocol::Plain;
use gpuprio_taskset::{TaskFile, rules};
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Arguments {
    /// The task set
    file: PathBuf,
    #[command(flatten)]
    choice: Choice,
    /// Write the GPU priorities as a policy; without a file, print only the policy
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
    let file = TaskFile::read(&arguments.file)?;
    let choice = &arguments.choice;
    let set = choice.task_set(&file)?;
    let report = analyze(&set, choice.policy, choice.method)?;
    let mut warnings = warnings::find(&file, choice, &report);
    let verdict = Verdict { set: &set, choice, report: &report };

    if let Some(target) = &arguments.emit_rules {
        let emitted = rules::emit(&file, &set, choice.policy)?;
        warnings.extend(emitted.warnings);
        let mut policy = emitted.text;
        if !report.is_schedulable() {
            policy.insert_str(0, "# NOT SCHEDULABLE: deadlines may be missed under these rules.\n");
        }
        match target {
            Some(path) => {
                refuse_to_overwrite(&arguments.file, path)?;
                destination::write(path, &policy)?;
            }
            None => output::print(policy.trim_end())?,
        }
    }
    output::warn(&warnings);
    if arguments.json {
        output::print_json(&verdict.json(&warnings))?;
    } else if !prints_policy {
        output::print(verdict.text())?;
    } else if !report.is_schedulable() {
        for problem in verdict.problems() {
            output::note(Plain(&problem));
        }
    }
    Ok(exit::verdict(report.is_schedulable()))
}
