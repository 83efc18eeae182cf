//! `gpuprio selftest`.

use crate::{exit, output};
use anyhow::Result;
use clap::builder::PossibleValuesParser;
use gpuprio_core::Plain;
use gpuprio_lab::selftest::{self, Assumption, News, Options, Report, Verdict};
use std::io::{self, Write};
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Arguments {
    /// Print JSON at the end, and each verdict to standard error as it comes
    #[arg(long)]
    json: bool,
    /// Run no kernel that faults, since the driver's recovery may disturb other programs
    #[arg(long)]
    skip_fault: bool,
    /// Run only these trials
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(selftest::trial_names()))]
    only: Vec<String>,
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
    let place = if report.emulated { " on an emulated GPU" } else { "" };
    let counts = format!(
        "Of {}{place}, {} held, {} did not, and {} could not be tried.",
        output::count(report.assumptions.len() as u64, "assumption"),
        count(Verdict::Holds),
        count(Verdict::Fails),
        count(Verdict::Untried)
    );
    if report.passed {
        format!("Passed. {counts}")
    } else if report.hung {
        format!(
            "Stopped at a hang. {counts}\nFind its cause before you run this again: see `dmesg`."
        )
    } else {
        format!("Failed. {counts}\n`gpuprio doctor` may say why.")
    }
}

fn describe(news: News) -> String {
    let assumption = match news {
        News::Driver(version) => return format!("driver {}", Plain(version)),
        News::Backend(name) => return format!("backend {name}"),
        News::Verdict(assumption) => assumption,
    };
    let mut lines = vec![format!("{:6} {}", mark(assumption), assumption.claim)];
    lines.extend(assumption.gpu.iter().map(|gpu| format!("{:9}on {gpu}", "")));
    lines.extend(assumption.finding.lines().map(|line| format!("{:9}{}", "", Plain(line))));
    lines.join("\n")
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let options = Options { skips_fault: arguments.skip_fault, only: arguments.only.clone() };
    // The trials must clean up whatever becomes of the output. The last print tells of a failure.
    let report = selftest::run(&options, &|news| {
        let _ = match arguments.json {
            true => writeln!(io::stderr(), "{}", describe(news)),
            false => writeln!(io::stdout(), "{}", describe(news)),
        };
    })?;
    if arguments.json {
        output::print_json(&report)?;
    } else {
        output::print(summary(&report))?;
    }
    Ok(exit::verdict(report.passed))
}
