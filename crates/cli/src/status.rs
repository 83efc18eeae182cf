//! `gpuprio status`.

use crate::output::{self, row};
use anyhow::Result;
use gpuprio_client::Client;
use gpuprio_protocol::Plain;
use gpuprio_protocol::status::{Process, Status};
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Arguments {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Why a process cannot go on. An older daemon does not say.
pub fn halt_name(process: &Process) -> &str {
    process.halted.as_deref().unwrap_or("stopped")
}

fn remarks(process: &Process) -> String {
    let flags = [
        (process.exempt, "exempt"),
        (process.over_budget, "over budget"),
        (process.throttled, "throttled"),
        (process.stopped, halt_name(process)),
        (process.polled, "polled"),
        (process.unseen_work, "a module bypasses the interposer"),
        (!process.interposed && !process.polled, "no interposer"),
        (process.problem.is_some(), "see `gpuprio doctor`"),
    ];
    let remarks: Vec<_> = flags.iter().filter(|(holds, _)| *holds).map(|(_, text)| *text).collect();
    remarks.join(", ")
}

fn process_row(process: &Process) -> Vec<String> {
    let mut name = process.name.clone();
    if process.title != process.name {
        name += &format!(" ({})", process.title);
    }
    let rule = process.rule.as_deref().unwrap_or("-");
    row![
        process.pid,
        name,
        process.priority,
        rule,
        process.state,
        process.segments,
        remarks(process)
    ]
}

pub fn headline(status: &Status) -> String {
    let throttled = if status.throttled { "; rt_runtime is used up" } else { "" };
    format!("backend {}, mode {}{throttled}", status.backend, status.mode)
}

/// `None` if protection has never been lost.
fn losses_line(status: &Status) -> Option<String> {
    let lost = status.losses.iter().filter(|losses| losses.count > 0);
    let counts: Vec<_> = lost.map(|losses| format!("{} {}", losses.cause, losses.count)).collect();
    let line = format!("protection lost: {}; see `gpuprio doctor`", counts.join(", "));
    (!counts.is_empty()).then(|| Plain(&line).to_string())
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let mut status = Client::default().status()?;
    if arguments.json {
        output::print_json(&status)?;
        return Ok(ExitCode::SUCCESS);
    }
    status.processes.sort_by_key(|process| std::cmp::Reverse(process.priority));
    let mut rows = vec![row!["PID", "NAME", "PRIORITY", "RULE", "STATE", "SEGMENTS"]];
    rows.extend(status.processes.iter().map(process_row));
    let list = if rows.len() > 1 {
        output::table("><><<><", &rows)
    } else {
        "no process uses the GPU".into()
    };
    output::print(format!("{}\n{list}", headline(&status)))?;
    if let Some(line) = losses_line(&status) {
        output::print(line)?;
    }
    Ok(ExitCode::SUCCESS)
}
