//! `gpuprio check`.

use crate::output;
use anyhow::Result;
use gpuprio_config::{Policy, Trust};
use gpuprio_core::Plain;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Arguments {
    /// The policy; rules.d/*.toml beside it follow [default: /etc/gpuprio/gpuprio.toml]
    file: Option<PathBuf>,
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let path = arguments.file.clone().unwrap_or(gpuprio_config::DEFAULT_PATH.into());
    // A draft may lie anywhere, but the daemon's own policy must be one that it takes.
    let is_installed = path == Path::new(gpuprio_config::DEFAULT_PATH);
    let trust = if is_installed { Trust::RootOnly } else { Trust::Anybody };
    let policy = Policy::load(Some(&path), trust)?;
    // A pipe is nothing that a daemon would be given.
    let refusal = if path.is_file() { Trust::RootOnly.check_policy(&path).err() } else { None };
    let warnings: Vec<_> = refusal.iter().chain(&policy.warnings).collect();
    for warning in &warnings {
        output::note(format!("warning: {warning}"));
    }
    let rules = output::count(policy.rules.len() as u64, "rule");
    let warnings = output::count(warnings.len() as u64, "warning");
    output::print(format!("{} is valid: {rules}, {warnings}", Plain(&path.to_string_lossy())))?;
    Ok(ExitCode::SUCCESS)
}
