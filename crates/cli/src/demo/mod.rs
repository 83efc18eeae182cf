//! `gpuprio demo`.

mod picture;
mod text;

use crate::destination::{self, Destination};
use crate::parse::{self, one_of};
use crate::{exit, output};
use anyhow::{Context, Result, bail};
use gpuprio_analysis::{Platform, SAFE, Task, Variant, assign};
use gpuprio_core::Backend;
use gpuprio_lab::demo::{self, Comparison, DemoReport, DemoScenario, Lengths, Phase};
use gpuprio_lab::emulate::{self, Root};
use gpuprio_taskset::TaskFile;
use indicatif::{ProgressBar, ProgressStyle};
use std::ffi::OsString;
use std::fs::File;
use std::io::BufReader;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;
use strum::VariantArray;

/// The emulator's record, in the folder of the emulation.
const RECORD: &str = "record.jsonl";

#[derive(Clone, Copy, clap::ValueEnum)]
enum BuiltIn {
    /// The seven tasks of Wang et al.
    CaseStudy,
    /// A 30 Hz camera, detector and planner, beside a language model and a map builder
    Robot,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// Which tasks to run
    #[arg(
        long,
        value_enum,
        default_value = "case-study",
        ignore_case = true,
        conflicts_with = "tasks"
    )]
    scenario: BuiltIn,
    /// How long both runs take together
    #[arg(long, value_name = "N", default_value = "20", value_parser = parse::seconds, allow_negative_numbers = true)]
    seconds: Duration,
    /// Tasks have the interposer and sleep or spin while they wait, or they are polled
    #[arg(long = "variant", value_name = "VARIANT", default_value = "ioctl-suspend", ignore_case = true, value_parser = one_of(Variant::VARIANTS, Variant::into))]
    variant: Variant,
    /// Run this task set, not a scenario
    #[arg(long, value_name = "FILE")]
    tasks: Option<PathBuf>,
    /// Give its tasks the GPU priorities that `analyze --assign` finds
    #[arg(long, requires = "tasks")]
    assign: bool,
    /// The same seed gives its tasks the same jitter, and the same ways to launch and to wait
    #[arg(long, default_value_t = 1, requires = "tasks")]
    seed: u64,
    /// Spend all the time under gpuprio
    #[arg(long, conflicts_with_all = ["svg", "load"])]
    managed_only: bool,
    /// Give the tasks this library, not the installed interposer
    #[arg(long, value_name = "FILE")]
    interposer: Option<PathBuf>,
    /// Draw both GPU timelines into this file
    #[arg(long, value_name = "FILE", conflicts_with = "hardware")]
    svg: Option<PathBuf>,
    /// Use this machine's GPU, not an emulated one
    #[arg(long)]
    hardware: bool,
    /// Only run the tasks, under the daemon that is there, for `top` or `profile` to watch
    #[arg(long, conflicts_with_all = ["svg", "json"])]
    load: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// This process runs inside the emulation in this folder
    #[arg(long, hide = true)]
    inside: Option<PathBuf>,
}

fn scenario(arguments: &Arguments) -> Result<DemoScenario> {
    let variant = arguments.variant;
    let mut scenario = match &arguments.tasks {
        None => match arguments.scenario {
            BuiltIn::CaseStudy => demo::case_study(variant)?,
            BuiltIn::Robot => demo::robot(variant)?,
        },
        Some(path) => {
            let file = TaskFile::read(path)?;
            let set = if arguments.assign {
                assign(&file.set, variant, SAFE)
            } else {
                file.set.validate().map(|()| file.set.clone())
            };
            demo::task_set(set.map_err(|invalid| file.locate(invalid))?, variant, arguments.seed)?
        }
    };
    // A job that has begun runs to its end, perhaps at a real-time priority.
    let is_too_long = |task: &&Task| task.length() + task.jitter > arguments.seconds;
    if let Some(task) = scenario.set.tasks.iter().find(is_too_long) {
        bail!("a job of task {:?} can take longer than the whole demo: raise --seconds", task.name);
    }
    if let Some(path) = &arguments.interposer {
        scenario.interposer = Some(path.canonicalize().with_context(|| format!("no {path:?}"))?);
    }
    Ok(scenario)
}

/// The options of `emulate` for this platform.
fn emulation_of(platform: &Platform) -> Vec<OsString> {
    let driver = match platform.backend {
        Backend::NvgpuStock => "stock",
        Backend::Gate => "generic",
        Backend::Nvgpu | Backend::Nvidia => "patched",
    };
    let options = [
        format!("--driver={driver}"),
        format!("--preemption={}", platform.preemption),
        format!("--slice={}ns", platform.slice.as_nanos()),
        format!("--switch={}ns", platform.switch.as_nanos()),
    ];
    options.map(OsString::from).into()
}

/// Runs this command again, inside an emulation.
fn emulate_self(arguments: &Arguments, scenario: &DemoScenario) -> Result<ExitCode> {
    let root = Root::create()?;
    let mut line = emulation_of(&scenario.set.platform);
    if arguments.svg.is_some() {
        line.extend(["--record".into(), root.path().join(RECORD).into()]);
    }
    line.extend(["--no-daemon", "--", "gpuprio", "demo", "--inside"].map(OsString::from));
    line.push(root.path().into());
    line.extend(std::env::args_os().skip(2));
    Ok(exit::like(emulate::run(root, line)?))
}

fn compare_with_progress(arguments: &Arguments, scenario: &DemoScenario) -> Result<Comparison> {
    let style = ProgressStyle::with_template("{msg} [{bar:40}] {percent}%")?.progress_chars("=> ");
    let bar = ProgressBar::new(arguments.seconds.as_millis() as u64).with_style(style);
    let show = |phase, passed: Duration| {
        bar.set_message(match phase {
            Phase::Unmanaged => "unmanaged    ",
            Phase::Managed => "under gpuprio",
        });
        bar.set_position(passed.as_millis() as u64);
    };
    let unmanaged = if arguments.managed_only { Duration::ZERO } else { arguments.seconds / 2 };
    let lengths = Lengths { unmanaged, managed: arguments.seconds - unmanaged };
    let comparison = scenario.compare(lengths, arguments.inside.as_deref(), show)?;
    bar.finish_and_clear();
    Ok(comparison)
}

fn compare(arguments: &Arguments, scenario: &DemoScenario) -> Result<()> {
    let comparison = compare_with_progress(arguments, scenario)?;
    let report = DemoReport::new(scenario, &comparison)?;
    if arguments.json {
        output::print_json(&report)?;
    } else {
        output::print(text::describe(&report))?;
    }
    if let Some(path) = &arguments.svg
        && let Some(folder) = &arguments.inside
    {
        let file = BufReader::new(File::open(folder.join(RECORD))?);
        let record = gpuprio_emulator::record::read(file)?;
        destination::write(path, &picture::draw(&scenario.set, &comparison, &record)?)?;
    }
    Ok(())
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    Destination::open(arguments.svg.as_deref())?;
    let has_gpu = arguments.load || arguments.hardware || arguments.inside.is_some();
    let scenario = scenario(arguments)?;
    if !has_gpu {
        return emulate_self(arguments, &scenario);
    }
    if arguments.load {
        scenario.load(arguments.seconds)?;
    } else {
        compare(arguments, &scenario)?;
    }
    Ok(ExitCode::SUCCESS)
}
