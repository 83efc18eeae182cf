//! `gpuprio check`.

use crate::output;
use anyhow::Result;
use gpuprio_config::{Policy, Trust};
use gpuprio_protocol::Plain;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Arguments {
    /// The policy; rules.d/*.toml beside it follow [default: /etc/gpuprio/gpuprio.toml]
    file: Option<PathBuf>,
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let path = arguments.file.clone().unwrap_or(gpuprio_config::DEFAULT_PATH.into());
    let policy = Policy::load(Some(&path), Trust::Anybody)?;
    for warning in &policy.warnings {
        output::note(format!("warning: {warning}"));
    }
    let rules = output::count(policy.rules.len() as u64, "rule");
    let warnings = output::count(policy.warnings.len() as u64, "warning");
    output::print(format!("{} is valid: {rules}, {warnings}", Plain(&path.to_string_lossy())))?;
    Ok(ExitCode::SUCCESS)
}
