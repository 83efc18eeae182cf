//! `gpuprio task`, which the demo and the self-test start.

use anyhow::Result;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Arguments {
    /// Shows in the process list, where a rule can match it
    #[arg(allow_hyphen_values = true)]
    name: String,
    /// Tells it from other processes of that name
    #[arg(long)]
    number: Option<usize>,
    /// Obey the self-test's orders, rather than run periodic jobs
    #[arg(long)]
    worker: bool,
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    if arguments.worker {
        gpuprio_lab::selftest::serve_worker(&arguments.name)?;
    } else {
        gpuprio_lab::workload::serve_task(&arguments.name)?;
    }
    Ok(ExitCode::SUCCESS)
}
