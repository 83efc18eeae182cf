//! Why a key of `match` will not hold for the program that its writer had in mind.

use super::programs::{self, Installed};
use gpuprio_core::is_interpreter;
use gpuprio_policy::{Condition, Rule};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub const WILDCARDS: [char; 3] = ['*', '?', '['];
const SCRIPT_ENDINGS: [&str; 7] = [".py", ".sh", ".js", ".pl", ".rb", ".lua", ".jl"];
const CGROUP_MOUNT: &str = "/sys/fs/cgroup";
/// The types of unit that hold no process.
const OTHER_UNITS: [&str; 4] = [".target", ".timer", ".socket", ".path"];

fn is_like_a_script(text: &str) -> bool {
    SCRIPT_ENDINGS.iter().any(|ending| text.ends_with(ending))
}

/// What only a shell would have filled in.
fn unexpanded(text: &str) -> Option<String> {
    text.starts_with(['~', '$'])
        .then(|| format!("nothing expands the start of {text:?}; write the whole path"))
}

/// Why a pattern fits no path as the kernel reports it.
fn no_whole_path(text: &str) -> Option<String> {
    if !text.starts_with(['/', '*']) || !(text.contains('/') || text == "**") {
        return Some(format!("{text:?} is compared with a whole path, which starts with a slash"));
    }
    let is_odd = text != "/" && text.split('/').skip(1).any(|part| ["", ".", ".."].contains(&part));
    is_odd.then(|| format!("unlike {text:?}, a whole path has no `.`, `..` or spare slash"))
}

fn file_name(condition: &Condition) -> Option<&OsStr> {
    let name = match condition {
        Condition::Name(name) => Some(name.as_os_str()),
        Condition::Exe(pattern) => Path::new(pattern.as_str()).file_name(),
        _ => None,
    };
    name.filter(|name| !name.to_string_lossy().contains(WILDCARDS))
}

fn of_exe(text: &str, rule: &Rule) -> Option<String> {
    if let Some(why) = unexpanded(text).or_else(|| no_whole_path(text)) {
        return Some(why);
    }
    if is_like_a_script(text) {
        return Some(format!("{text:?} is a script, which `script` matches"));
    }
    let mut names = rule.conditions.iter().filter_map(file_name);
    if names.next().zip(names.next()).is_some_and(|(one, other)| one != other) {
        return Some("`exe` and `name` disagree".into());
    }
    if !text.contains(WILDCARDS) && Path::new(text).exists() {
        return programs::never_an_exe(Path::new(text));
    }
    let is_plain = |part: &&OsStr| !part.to_string_lossy().contains(WILDCARDS);
    programs::linked_folder(&Path::new(text).iter().take_while(is_plain).collect::<PathBuf>())
}

fn of_name(text: &str, installed: &mut Installed) -> Option<String> {
    if text.contains(['/', '*', '?']) {
        return Some("`name` is a whole file name; `exe` takes paths and patterns".into());
    }
    if is_like_a_script(text) {
        return Some(format!("{text:?} is a script, which `script` matches"));
    }
    if text.contains(" -") || text.trim() != text {
        return Some(format!("{text:?} is more than a file name; `arg` takes the arguments"));
    }
    installed.never_a_name(text)
}

fn of_script(text: &str, rule: &Rule) -> Option<String> {
    if let Some(why) = unexpanded(text) {
        return Some(why);
    }
    if text.contains(['*', '?']) {
        return Some(format!("`script` takes a name or a path, and no pattern like {text:?}"));
    }
    let mut words = text.split(' ');
    let first = words.next().unwrap_or_default();
    let begins_with_program = is_interpreter(first.as_bytes()) && !first.contains('.');
    let is_command = begins_with_program || is_like_a_script(first) || text.contains(" -");
    if text.starts_with('-') || (is_command && words.next().is_some()) {
        return Some(format!("{text:?} is a command line; `script` takes only the file or module"));
    }
    let program = rule.conditions.iter().find_map(file_name);
    if let Some(program) = program.filter(|name| !is_interpreter(name.as_bytes())) {
        return Some(format!("{program:?} is no interpreter, so it runs no `script`"));
    }
    programs::is_binary(Path::new(text))
        .then(|| format!("{text:?} is a program, which `exe` matches"))
}

fn of_arg(text: &str) -> Option<String> {
    let words: Vec<_> = text.split_whitespace().collect();
    let starts_with_option = text.starts_with('-') && !words[0].contains('=');
    let has_remapping = words.iter().skip(1).any(|word| word.contains(":="));
    if words.len() > 1 && (starts_with_option || has_remapping) {
        return Some(format!("`arg` is one whole argument; for several, write arg = {words:?}"));
    }
    if text.contains('*') {
        return Some(format!("`arg` is one whole argument, and no pattern like {text:?}"));
    }
    if text.starts_with('~') && !text.contains(":=") { unexpanded(text) } else { None }
}

fn of_cgroup(text: &str) -> Option<String> {
    match text.strip_prefix(CGROUP_MOUNT) {
        Some(_) => Some(format!(
            "a control group's path lacks {CGROUP_MOUNT:?}; `gpuprio explain` shows it"
        )),
        None => no_whole_path(text),
    }
}

fn of_unit(unit: &str) -> Option<String> {
    let written = unit.strip_suffix(".service").unwrap_or(unit);
    let is_other = unit.ends_with(".slice") || OTHER_UNITS.iter().any(|it| written.ends_with(it));
    (is_other || unit.contains(['/', '*', '?']) || written.ends_with('@'))
        .then(|| "`unit` is one service or scope; `cgroup` takes slices and patterns".into())
}

fn of_node(text: &str) -> Option<String> {
    let fits = |c: char| c.is_ascii_alphanumeric() || "_/*?".contains(c);
    let is_odd = !text.contains('[') && (!text.chars().all(fits) || text.ends_with('/'));
    is_odd.then(|| format!("unlike {text:?}, a node's name has only letters, digits and `_`"))
}

fn of_kubernetes(text: &str) -> Option<String> {
    let fits = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-.*?".contains(c);
    let is_odd = !text.contains('[') && !text.chars().all(fits);
    is_odd.then(|| {
        format!("unlike {text:?}, a name in Kubernetes has only small letters, digits, `-` and `.`")
    })
}

fn of_container(text: &str) -> Option<String> {
    let is_flag = ["true", "false"].contains(&text);
    if is_flag {
        return Some(format!("{text:?} is taken for a container's name; leave out the quotes"));
    }
    text.contains(['/', ':']).then(|| format!("`container` is a name or an id, unlike {text:?}"))
}

pub fn never_holds(
    condition: &Condition,
    rule: &Rule,
    installed: &mut Installed,
) -> Option<String> {
    match condition {
        Condition::Unknown(account) => Some(format!("there is no {account}")),
        Condition::Exe(pattern) => of_exe(pattern.as_str(), rule),
        Condition::Name(name) => of_name(&name.to_string_lossy(), installed),
        Condition::Script(script) => of_script(&script.to_string_lossy(), rule),
        Condition::LinkedScript { written, .. } => of_script(&written.to_string_lossy(), rule),
        Condition::Arg(arg) => of_arg(&arg.to_string_lossy()),
        Condition::Cgroup(pattern) => of_cgroup(pattern.as_str()),
        Condition::Unit(unit) => of_unit(unit),
        Condition::Node(pattern) => of_node(pattern.as_str()),
        Condition::Namespace(pattern) | Condition::Pod(pattern) => of_kubernetes(pattern.as_str()),
        Condition::Container(pattern) => of_container(pattern.as_str()),
        _ => None,
    }
}
