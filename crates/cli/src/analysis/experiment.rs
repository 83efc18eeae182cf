//! `gpuprio experiment`.

use super::{curves, hunt, launches};
use crate::parse::one_of;
use crate::{destination, output};
use anyhow::{Context, Result};
use gpuprio_core::Plain;
use gpuprio_experiments::acceptance;
use gpuprio_experiments::study::{Study, Sweep};
use std::path::PathBuf;
use std::process::ExitCode;
use strum::VariantArray;

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Arguments {
    #[command(subcommand)]
    check: Option<Check>,
    /// Which studies to run [default: all]
    #[arg(long, value_delimiter = ',', ignore_case = true, value_parser = one_of(Study::VARIANTS, Study::into))]
    study: Vec<Study>,
    /// Which parameters to vary [default: each in turn]
    #[arg(long, value_delimiter = ',', ignore_case = true, value_parser = one_of(Sweep::VARIANTS, Sweep::into))]
    sweep: Vec<Sweep>,
    /// How many task sets to draw for each point
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    sets: u32,
    /// The same seed gives the same task sets
    #[arg(long, default_value_t = 1)]
    seed: u32,
    /// The folder for the CSV and SVG files
    #[arg(long, value_name = "DIR", default_value = "experiments")]
    out: PathBuf,
}

#[derive(clap::Subcommand)]
enum Check {
    /// Search random task sets for a response above the safe bound
    Hunt(hunt::Arguments),
    /// Leave each term out of the safe bound in turn, and expect the hunt to notice
    Terms(hunt::Effort),
    /// Count the task sets that are accepted when each segment has many launches
    Launches(launches::Arguments),
}

/// Those of `all` that were asked for.
fn chosen<T: Copy + PartialEq>(all: &[T], asked: &[T]) -> Vec<T> {
    all.iter().copied().filter(|one| asked.is_empty() || asked.contains(one)).collect()
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    match &arguments.check {
        Some(Check::Hunt(arguments)) => return hunt::main(arguments),
        Some(Check::Terms(effort)) => return hunt::terms(effort),
        Some(Check::Launches(arguments)) => return launches::main(arguments),
        None => {}
    }
    let out = &arguments.out;
    std::fs::create_dir_all(out)
        .with_context(|| format!("cannot make the folder {}", out.display()))?;
    let studies = chosen(Study::VARIANTS, &arguments.study);
    let sweeps = chosen(Sweep::VARIANTS, &arguments.sweep);
    let points = studies.len() * sweeps.iter().map(|sweep| sweep.values().len()).sum::<usize>();
    let bar = super::progress::bar(points as u64 * u64::from(arguments.sets), "task sets")?;
    for &study in &studies {
        for &sweep in &sweeps {
            let name = format!("{study}-{sweep}");
            bar.set_message(name.clone());
            let result =
                acceptance::run(study, sweep, arguments.sets, arguments.seed, || bar.inc(1))?;
            destination::write(&out.join(format!("{name}.csv")), &curves::csv(&result))?;
            destination::write(&out.join(format!("{name}.svg")), &curves::svg(&result)?)?;
            bar.suspend(|| output::print(curves::text(&result)))?;
        }
    }
    bar.finish_and_clear();
    output::print(format!(
        "Percent of {} task sets accepted. The paper's bounds are unsafe. CSV and SVG are in {}.",
        arguments.sets,
        Plain(&out.to_string_lossy())
    ))?;
    Ok(ExitCode::SUCCESS)
}
