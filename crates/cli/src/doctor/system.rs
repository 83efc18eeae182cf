//! The machine and its software, as a bug report describes them.

use super::anonymous;
use gpuprio_lab::machine::{Release, l4t_release};
use gpuprio_lab::workload::cuda_version;
use gpuprio_linux::machine::{board_model, hides_processes, is_in_pid_namespace};
use gpuprio_linux::{UserId, real_time_limit};
use nix::sys::statfs::{CGROUP_SUPER_MAGIC, CGROUP2_SUPER_MAGIC, FsType, statfs};
use nix::sys::utsname::uname;
use nix::unistd::{SysconfVar, sysconf};
use serde::Serialize;
use std::fs;
use std::path::Path;

const CGROUPS: &str = "/sys/fs/cgroup";

/// What is `None` is absent, or could not be read.
#[derive(Serialize)]
pub struct System {
    board: Option<String>,
    l4t: Option<String>,
    distribution: Option<String>,
    kernel: Option<String>,
    preempt_rt: Option<bool>,
    architecture: &'static str,
    online_cores: Option<i64>,
    cuda: Option<String>,
    cgroups: &'static str,
    /// cgroup v1 limits real-time threads, which can deny SCHED_FIFO to a service.
    rt_group_limits: bool,
    pid_namespace: bool,
    hidepid: bool,
    root: bool,
    rlimit_rtprio: u8,
}

/// The name and the version in the text of `os-release`. Its other keys are free text.
fn distribution(os_release: &str) -> Option<String> {
    let value = |key| {
        let value = os_release.lines().find_map(|line| line.strip_prefix(key));
        value.map(|value| value.trim_matches(['"', '\'']))
    };
    Some(format!("{} {}", value("ID=")?, value("VERSION_ID=").unwrap_or("without a version")))
}

fn cgroup_layout() -> &'static str {
    let has = |folder: &str, kind: FsType| {
        statfs(&Path::new(CGROUPS).join(folder)).is_ok_and(|found| found.filesystem_type() == kind)
    };
    if has("", CGROUP2_SUPER_MAGIC) {
        "v2"
    } else if has("unified", CGROUP2_SUPER_MAGIC) {
        "hybrid"
    } else if ["systemd", "cpu", "memory"].iter().any(|folder| has(folder, CGROUP_SUPER_MAGIC)) {
        "v1"
    } else {
        "none"
    }
}

impl System {
    pub fn describe() -> Self {
        let kernel = uname().ok();
        let release = kernel.as_ref().map(|kernel| kernel.release().to_string_lossy());
        let build = kernel.as_ref().map(|kernel| kernel.version().to_string_lossy());
        let cuda = cuda_version().ok();
        Self {
            board: board_model(),
            l4t: l4t_release()
                .map(|Release { major, minor, point }| format!("R{major}.{minor}.{point}")),
            distribution: distribution(&fs::read_to_string("/etc/os-release").unwrap_or_default()),
            kernel: release.map(|release| anonymous::of_kernel_release(&release)),
            preempt_rt: build.map(|build| build.contains("PREEMPT_RT")),
            architecture: std::env::consts::ARCH,
            online_cores: sysconf(SysconfVar::_NPROCESSORS_ONLN).ok().flatten(),
            cuda: cuda.map(|version| format!("{}.{}", version / 1000, version % 1000 / 10)),
            cgroups: cgroup_layout(),
            rt_group_limits: Path::new(CGROUPS).join("cpu/cpu.rt_runtime_us").exists(),
            pid_namespace: is_in_pid_namespace(),
            hidepid: hides_processes(),
            root: UserId::current().is_root(),
            rlimit_rtprio: real_time_limit().get(),
        }
    }
}
