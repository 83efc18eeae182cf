//! A robot's pipeline of frames, beside a language model.

use super::{DemoScenario, task_set};
use crate::Result;
use crate::workload::Styles;
use gpuprio_analysis::Variant;
use gpuprio_taskset::TaskFile;
use std::path::Path;

const PATH: &str = "configs/tasksets/robot.toml";
const TEXT: &str = include_str!("../../../../configs/tasksets/robot.toml");

/// The robot's tasks, on the cores that this process may use.
pub fn robot(variant: Variant) -> Result<DemoScenario> {
    let file = TaskFile::from_text(Path::new(PATH), TEXT)?;
    let mut scenario = task_set(file.set, variant, 0)?;
    scenario.styles = Styles::Copying;
    scenario.has_bare_times = true;
    scenario.notes.push(format!("The tasks are those of {PATH}, which `gpuprio analyze` takes."));
    Ok(scenario)
}
