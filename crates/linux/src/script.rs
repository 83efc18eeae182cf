//! The whole path of the script that an interpreter runs.

use crate::{Result, Thread};
use std::fs;
use std::path::{Component, Path, PathBuf};

/// The most links and folders on the way to one script.
const MOST_STEPS: usize = 256;

/// Follows `path` from `at`, for a process whose root is `root`. `None` if it leads nowhere.
fn resolve(root: &Path, mut at: PathBuf, path: &Path, steps: &mut usize) -> Option<PathBuf> {
    for component in path.components() {
        *steps = steps.checked_sub(1)?;
        match component {
            Component::ParentDir => drop(at.pop()),
            Component::CurDir => {}
            other => at.push(other),
        }
        let outside = root.join(at.strip_prefix("/").ok()?);
        if at.parent().is_some() && outside.symlink_metadata().ok()?.is_symlink() {
            at.pop();
            at = resolve(root, at, &fs::read_link(outside).ok()?, steps)?;
        }
    }
    Some(at)
}

impl Thread<'_> {
    fn current_folder(&self) -> Result<PathBuf> {
        match self.look_up("cwd", |link| fs::read_link(link)) {
            Err(error) if error.is_denied() => Ok(PathBuf::new()),
            other => other,
        }
    }

    /// `script` from the root, and the same with links resolved. `folder` is where the
    /// process was started, if that is known. May block.
    pub(crate) fn script_paths(
        &self,
        script: &Path,
        folder: Option<PathBuf>,
    ) -> Result<Vec<PathBuf>> {
        let folder = match folder.filter(|folder| folder.is_absolute()) {
            Some(folder) => folder,
            None => self.current_folder()?,
        };
        let whole: PathBuf = folder.join(script).components().collect();
        if !whole.is_absolute() {
            return Ok(Vec::new());
        }
        let mut steps = MOST_STEPS;
        let real =
            self.look_up("root", |root| Ok(resolve(root, PathBuf::new(), &whole, &mut steps)))?;
        let real = real.filter(|real| *real != whole);
        Ok([whole].into_iter().chain(real).collect())
    }
}
