//! `gpuprio explain`.

use crate::output::{self, row};
use anyhow::Result;
use gpuprio_client::Client;
use gpuprio_protocol::Plain;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Arguments {
    /// Any process, whether or not it uses the GPU yet
    #[arg(value_parser = clap::value_parser!(i32).range(1..))]
    pid: i32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let answer = Client::default().explain(arguments.pid)?;
    if arguments.json {
        output::print_json(&answer)?;
        return Ok(ExitCode::SUCCESS);
    }
    let facts: Vec<_> = answer.facts.iter().map(|(key, value)| row!["", key, value]).collect();
    let mut lines = vec![format!("process {}:\n{}\n", answer.pid, output::table("<<<", &facts))];
    for trial in &answer.tried {
        let outcome = if trial.failures.is_empty() {
            "wins".into()
        } else {
            format!("loses: {}", trial.failures.join(", and "))
        };
        let line = format!("rule {:?} ({}) {outcome}", trial.rule, trial.place);
        lines.push(Plain(&line).to_string());
    }
    if answer.tried.iter().all(|trial| !trial.failures.is_empty()) {
        lines.push("no rule matches".into());
    }
    let when = if answer.uses_gpu { "" } else { " once it uses the GPU" };
    lines.push(format!("priority {}{when}: {}", answer.priority, answer.reason));
    output::print(lines.join("\n"))?;
    Ok(ExitCode::SUCCESS)
}
