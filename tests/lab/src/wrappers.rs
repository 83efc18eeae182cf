//! Commands that run as another user, or with other rights.

use std::path::Path;
use std::process::Command;

pub const NOBODY: u32 = 65534;

/// Makes `command` run as `nobody`, in these groups.
pub fn as_nobody(command: &Command, groups: &str) -> Command {
    as_user(command, NOBODY, groups)
}

pub fn as_user(command: &Command, user: u32, groups: &str) -> Command {
    let mut wrapped = Command::new("setpriv");
    let groups =
        if groups.is_empty() { "--clear-groups".into() } else { format!("--groups={groups}") };

    wrapped.args([format!("--reuid={user}"), format!("--regid={user}"), groups]);
    behind(wrapped, command)
}

/// Makes `command` run under SCHED_FIFO.
pub fn under_fifo(command: &Command, priority: u8) -> Command {
    let mut chrt = Command::new("chrt");
    chrt.arg("--fifo").arg(priority.to_string());
    behind(chrt, command)
}

/// Makes `command` run as root without these capabilities, as in `-sys_nice,-sys_ptrace`.
pub fn without_capabilities(command: &Command, capabilities: &str) -> Command {
    let mut setpriv = Command::new("setpriv");
    setpriv.args(["--inh-caps", capabilities, "--bounding-set", capabilities]);
    behind(setpriv, command)
}

/// Makes `command` run where FUSE is not allowed.
pub fn without_fuse(command: &Command) -> Command {
    let mut unshare = Command::new("unshare");
    unshare.args(["--mount", "sh", "-c", "mount --bind /dev/null /dev/fuse && exec \"$@\"", "-"]);
    behind(unshare, command)
}

/// `wrapper`, with `command` as the rest of its line.
pub fn behind(mut wrapper: Command, command: &Command) -> Command {
    wrapper
        .arg(command.get_program())
        .args(command.get_args())
        .current_dir(command.get_current_dir().unwrap_or(Path::new("/")));
    wrapper.envs(command.get_envs().filter_map(|(key, value)| Some((key, value?))));
    wrapper
}
