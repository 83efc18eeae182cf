//! The commands around `gpuprio_analysis`.

mod advice;
pub mod analyze;
mod curves;
mod emit;
pub mod experiment;
mod headroom;
mod hunt;
mod launches;
mod picture;
mod progress;
mod running;
pub mod simulate;
mod verdict;
mod warnings;

pub use picture::label;

use crate::parse::one_of;
use anyhow::{Result, ensure};
use gpuprio_analysis::{TaskSet, Variant, assign};
use gpuprio_experiments::Method;
use gpuprio_taskset::TaskFile;
use std::path::Path;
use strum::VariantArray;

/// Which bounds to take.
#[derive(clap::Args)]
struct Choice {
    /// How the daemon sees tasks, and how those without `wait` wait for the GPU
    #[arg(long = "variant", alias = "policy", value_name = "VARIANT", default_value = "ioctl-suspend", ignore_case = true, value_parser = one_of(Variant::VARIANTS, Variant::into))]
    variant: Variant,
    /// Which equations to use; the paper's are not safe
    #[arg(long, default_value = "safe", ignore_case = true, value_parser = one_of(Method::VARIANTS, Method::into))]
    method: Method,
    /// Search for GPU priorities under which every deadline holds
    #[arg(long)]
    assign: bool,
}

impl Choice {
    /// The file's set, with the GPU priorities that were asked for.
    fn task_set(&self, file: &TaskFile) -> Result<TaskSet> {
        let locate = |invalid| file.locate(invalid);
        if self.assign {
            return Ok(assign(&file.set, self.variant, self.method).map_err(locate)?);
        }
        file.set.validate().map_err(locate)?;
        Ok(file.set.clone())
    }
}

fn refuse_to_overwrite(input: &Path, output: &Path) -> Result<()> {
    let is_same = output.canonicalize().is_ok_and(|real| input.canonicalize().ok() == Some(real));
    ensure!(!is_same, "{} is the task set itself: name another file to write", output.display());
    Ok(())
}
