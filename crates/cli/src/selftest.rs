//! `gpuprio selftest`.

use crate::{exit, output};
use anyhow::Result;
use gpuprio_lab::selftest::{self, Assumption, Options, Report, Verdict};
use gpuprio_protocol::Plain;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Arguments {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Run no kernel that faults, since the driver's recovery may disturb other programs
    #[arg(long)]
    skip_fault: bool,
}

fn mark(assumption: &Assumption) -> &'static str {
    match assumption.verdict {
        Verdict::Holds => "ok",
        Verdict::Fails if assumption.essential => "FAILED",
        Verdict::Fails => "no",
        Verdict::Untried => "skip",
    }
}

fn summary(report: &Report) -> String {
    let count = |verdict| report.assumptions.iter().filter(|each| each.verdict == verdict).count();
    let counts = format!(
        "Of {} assumptions, {} held, {} did not, and {} could not be tried.",
        report.assumptions.len(),
        count(Verdict::Holds),
        count(Verdict::Fails),
        count(Verdict::Untried)
    );
    if report.passed {
        format!("Passed. {counts}")
    } else {
        format!("Failed. {counts}\n`gpuprio doctor` may say why.")
    }
}

fn describe(report: &Report) -> String {
    let gpu = if report.emulated { ", on an emulated GPU" } else { "" };
    let mut lines = vec![format!("backend {}{gpu}", report.backend)];
    lines.extend(report.driver_version.iter().map(|it| format!("driver {}", Plain(it))));
    for assumption in &report.assumptions {
        lines.push(format!("{:6} {}", mark(assumption), assumption.claim));
        lines.extend(assumption.gpu.iter().map(|gpu| format!("{:9}on {gpu}", "")));
        lines.extend(assumption.finding.lines().map(|line| format!("{:9}{}", "", Plain(line))));
    }
    lines.push(summary(report));
    lines.join("\n")
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let report = selftest::run(Options { skips_fault: arguments.skip_fault })?;
    if arguments.json {
        output::print_json(&report)?;
    } else {
        output::print(describe(&report))?;
    }
    Ok(exit::verdict(report.passed))
}
