//! What the files of this machine say about a rule.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

const PROGRAM_FOLDERS: [&str; 5] = ["/usr/bin", "/usr/local/bin", "/usr/sbin", "/bin", "/sbin"];

/// Only such a file is read, since reading some of those in /proc blocks or has effects.
fn is_executable(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.is_file() && file.mode() & 0o111 != 0)
}

fn executable_begins_with(path: &Path, start: &[u8; 2]) -> bool {
    let mut found = [0; 2];
    let mut read = || std::fs::File::open(path)?.read_exact(&mut found);
    is_executable(path) && read().is_ok() && found == *start
}

pub fn is_binary(path: &Path) -> bool {
    path.is_absolute() && executable_begins_with(path, b"\x7fE")
}

/// Why nothing that the kernel reports lies under `path`, as far as that exists.
pub fn linked_folder(path: &Path) -> Option<String> {
    let (path, real) = path.ancestors().find_map(|path| Some((path, path.canonicalize().ok()?)))?;
    (real != path).then(|| format!("the kernel reports {path:?} as {real:?}"))
}

/// Why a path on this machine is never the one that the kernel reports.
pub fn never_an_exe(path: &Path) -> Option<String> {
    if let Some(why) = linked_folder(path) {
        return Some(why);
    }
    if !path.is_file() {
        return Some(format!("{path:?} is no file; for all that is in a folder, add \"/*\""));
    }
    if !is_executable(path) {
        return Some(format!(
            "{path:?} is not executable; `script` matches what an interpreter runs"
        ));
    }
    executable_begins_with(path, b"#!")
        .then(|| format!("{path:?} is a script, which `script` matches"))
}

/// The programs that a bare name would start. They are listed at the first question.
#[derive(Default)]
pub struct Installed(Option<HashMap<OsString, Vec<PathBuf>>>);

fn list_programs() -> HashMap<OsString, Vec<PathBuf>> {
    let search_path = std::env::var_os("PATH").unwrap_or_default();
    let own_folders = std::env::split_paths(&search_path).filter(|folder| folder.is_absolute());
    let mut programs = HashMap::<_, Vec<_>>::new();
    for folder in PROGRAM_FOLDERS.map(PathBuf::from).into_iter().chain(own_folders) {
        for entry in folder.read_dir().into_iter().flatten().flatten() {
            programs.entry(entry.file_name()).or_default().push(entry.path());
        }
    }
    programs
}

fn runs_as_another(path: &Path, name: &str) -> Option<String> {
    let real = path.canonicalize().ok()?;
    if executable_begins_with(&real, b"#!") {
        return Some(format!("{path:?} is a script, which `script` matches"));
    }
    let real_name = real.file_name().filter(|real_name| *real_name != name)?;
    Some(format!("{path:?} is a link, and the kernel reports its name as {real_name:?}"))
}

impl Installed {
    /// Why no program that is installed under this name has it when it runs.
    pub fn never_a_name(&mut self, name: &str) -> Option<String> {
        let paths = self.0.get_or_insert_with(list_programs).get(OsStr::new(name))?;
        let reasons: Option<Vec<_>> =
            paths.iter().map(|path| runs_as_another(path, name)).collect();
        reasons?.into_iter().next()
    }
}
