//! `gpuprio experiment launches`.

use crate::output::{self, row};
use anyhow::Result;
use gpuprio_analysis::Variant;
use gpuprio_experiments::launches::{Launches, accepted};
use std::process::ExitCode;

const UTILISATIONS: [f64; 4] = [0.2, 0.3, 0.4, 0.5];

#[derive(clap::Args)]
pub struct Arguments {
    /// How many launches each GPU segment has
    #[arg(long, value_name = "N", default_value_t = 40, value_parser = clap::value_parser!(u32).range(2..=100_000))]
    launches: u32,
    /// How many task sets to draw for each point
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    sets: u32,
    /// The same seed gives the same task sets
    #[arg(long, default_value_t = 1)]
    seed: u32,
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let count = arguments.launches;
    let shapes = [
        (format!("{count} launches, evenly spaced"), Launches::Even(count)),
        (format!("{count} launches, without `gap`"), Launches::Anyhow(count)),
        ("one launch".into(), Launches::Anyhow(1)),
    ];
    let mut rows = vec![row!["utilisation per core"]];
    rows[0].extend(UTILISATIONS.map(|value| value.to_string()));
    for (name, shape) in shapes {
        let mut cells = row![name];
        for utilisation in UTILISATIONS {
            let percent =
                |variant| accepted(shape, variant, utilisation, arguments.sets, arguments.seed);
            let sleeping = percent(Variant::IoctlSuspend)?;
            cells.push(format!("{sleeping:.1} / {:.1}", percent(Variant::IoctlBusy)?));
        }
        rows.push(cells);
    }
    output::print(output::table("<>>>>", &rows))?;
    output::print(format!(
        "\nPercent of {} task sets that `analyze --assign` accepts on the default policy, where \
         tasks sleep / spin.",
        arguments.sets
    ))?;
    Ok(ExitCode::SUCCESS)
}
