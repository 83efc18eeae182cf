//! What procfs says about the machine as a whole.

use gpuprio_core::Budget;
use procfs::process::{MountInfo, MountInfos};
use procfs::{CurrentSI, FromBufRead, KernelStats};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

/// The kernel's fixed inode number for the initial pid namespace.
const INITIAL_PID_NAMESPACE: u64 = 0xEFFF_FFFC;

/// The board's name in the device tree, if the machine has one.
pub fn board_model() -> Option<String> {
    let model = fs::read_to_string("/proc/device-tree/model").ok()?;
    Some(model.trim_end_matches('\0').into())
}

/// A text that differs from boot to boot.
pub fn boot_id() -> std::io::Result<String> {
    procfs::sys::kernel::random::boot_id().map_err(std::io::Error::other)
}

/// The caller's mounts. `None` if they cannot be read now.
pub(crate) fn mounts() -> Option<Vec<MountInfo>> {
    let listing = fs::read("/proc/self/mountinfo").ok()?;
    Some(MountInfos::from_buf_read(String::from_utf8_lossy(&listing).as_bytes()).ok()?.0)
}

/// Whether procfs is mounted so that users do not see each other's processes.
pub fn hides_processes() -> bool {
    let mounts = mounts().unwrap_or_default();
    let proc = mounts.iter().rfind(|mount| mount.mount_point == Path::new("/proc"));
    proc.is_some_and(|mount| mount.super_options.contains_key("hidepid"))
}

/// Whether this process is known to number processes otherwise than the kernel does.
pub fn is_in_pid_namespace() -> bool {
    fs::metadata("/proc/self/ns/pid").is_ok_and(|link| link.ino() != INITIAL_PID_NAMESPACE)
}

/// How much of a core Linux leaves to real-time threads, if that is known and is not all.
pub fn real_time_share() -> Option<Budget> {
    let read = |name: &str| {
        let text = fs::read_to_string(format!("/proc/sys/kernel/{name}")).ok()?;
        text.trim().parse().ok().map(Duration::from_micros)
    };
    let runtime = read("sched_rt_runtime_us")?;
    let period = read("sched_rt_period_us")?;
    (runtime < period).then_some(Budget { runtime, period })
}

/// For how long a hypervisor has run something else on this machine's cores.
pub fn stolen_time() -> Duration {
    let stats = KernelStats::current().ok();
    stats.and_then(|stats| stats.total.steal_duration()).unwrap_or_default()
}
