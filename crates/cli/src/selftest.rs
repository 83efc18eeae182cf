//! `gpuprio selftest`.

use crate::exit;
use crate::output::{self, micros_as_millis};
use anyhow::Result;
use gpuprio_daemon::Backend;
use gpuprio_lab::selftest::{self, Figures, KERNEL, Report};
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Arguments {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn mark(passed: bool) -> &'static str {
    if passed { "ok    " } else { "FAILED" }
}

fn describe_figures(figures: &Figures) -> [String; 3] {
    [
        format!(
            "       a {} ms kernel takes {} ms alone, {} beside a hog, {} with priority",
            KERNEL.as_millis(),
            micros_as_millis(figures.alone_us),
            micros_as_millis(figures.time_sliced_us),
            micros_as_millis(figures.prioritised_us)
        ),
        format!(
            "       preemption delay: {} ms in the median, {} ms at worst",
            micros_as_millis(figures.preemption_delay_us),
            micros_as_millis(figures.worst_preemption_delay_us)
        ),
        format!(
            "       ε, the time of one update: {} ms on average",
            micros_as_millis(figures.epsilon_us)
        ),
    ]
}

fn describe(report: &Report) -> String {
    let backend = Backend::named(&report.backend);
    let preempts = backend.is_none_or(|backend| backend.preempts);
    let needs_interposer = backend.is_some_and(|backend| backend.needs_interposer);
    let gpu = if report.emulated { ", on an emulated GPU" } else { "" };
    let holding = if needs_interposer { "runs" } else { "holds the sched node" };
    let mut lines = vec![
        format!("backend {}{gpu}", report.backend),
        format!("{} CUDA starts while the daemon {holding}", mark(report.cuda_starts)),
    ];
    if let Some(figures) = &report.figures {
        let claim = if preempts {
            "preempts a running kernel"
        } else {
            "holds back a lower one's launches"
        };
        lines.push(format!("{} a higher priority {claim}", mark(figures.preempts)));
        lines.extend(describe_figures(figures));
    }
    lines.push(format!("{} the GPU is left unparked", mark(report.unparked)));
    if !report.passed {
        lines.push("`gpuprio doctor` may say why.".into());
    }
    lines.join("\n")
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let report = selftest::run()?;
    if arguments.json {
        output::print_json(&report)?;
    } else {
        output::print(describe(&report))?;
    }
    Ok(exit::verdict(report.passed))
}
