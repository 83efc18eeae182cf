//! `gpuprio reload`.

use crate::output;
use anyhow::Result;
use gpuprio_api::Client;
use std::process::ExitCode;

pub fn main() -> Result<ExitCode> {
    output::warn(&Client::default().reload()?);
    output::print("the new policy is in force")?;
    Ok(ExitCode::SUCCESS)
}
