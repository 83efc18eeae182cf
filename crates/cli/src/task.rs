//! `gpuprio task`, which the demo and the self-test start.

use anyhow::Result;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Arguments {
    /// Shows in the process list, where a rule can match it
    name: String,
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    gpuprio_lab::workload::serve_task(&arguments.name)?;
    Ok(ExitCode::SUCCESS)
}
