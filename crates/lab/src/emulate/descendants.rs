//! Nothing that an emulation has started outlives it.

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid, waitpid};
use nix::unistd::Pid;

/// Makes this process the parent of every orphan below it.
pub fn adopt_orphans() -> nix::Result<()> {
    nix::sys::prctl::set_child_subreaper(true)
}

/// One that has ended counts too, until it is waited for.
fn is_child(process: Pid) -> bool {
    let only_ask = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    // nix answers EINVAL for a child that a real-time signal has killed.
    matches!(waitid(Id::Pid(process), only_ask), Ok(_) | Err(Errno::EINVAL))
}

/// Kills all that is left below this process, which must have adopted the orphans.
pub fn kill_all() {
    while waitpid(None, Some(WaitPidFlag::WNOHANG)).is_ok() {
        let mut killed = Vec::new();
        for pid in gpuprio_linux::all_pids().unwrap_or_default() {
            let pid = Pid::from_raw(pid.0);
            if is_child(pid) && kill(pid, Signal::SIGKILL).is_ok() {
                killed.push(pid);
            }
        }
        if killed.is_empty() {
            return;
        }
        for pid in killed {
            let _ = waitpid(pid, None);
        }
    }
}
