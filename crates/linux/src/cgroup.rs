//! Control groups: the one that rules see, and the freezer.

use crate::cgroup_namespace::{unified_mounts, whole_path};
use crate::{Result, Thread};
use std::fs;
use std::path::PathBuf;
use std::sync::OnceLock;

/// A hierarchy is known by its controllers. The unified one has none.
const UNIFIED: &str = "";
const SYSTEMD: &str = "name=systemd";
/// Where container runtimes put a process on a host that has only cgroup v1.
const CONTROLLERS: [&str; 5] = ["cpu", "pids", "devices", "freezer", "memory"];

fn path_in<'a>(listing: &'a str, hierarchy: &str) -> Option<&'a str> {
    listing.lines().find_map(|line| {
        let (_number, rest) = line.split_once(':')?;
        let (controllers, path) = rest.split_once(':')?;
        controllers.split(',').any(|name| name == hierarchy).then_some(path)
    })
}

fn is_in_use(listing: &str, hierarchy: &str) -> bool {
    path_in(listing, hierarchy).is_some_and(|path| path != "/")
}

/// A process has a path in every hierarchy that was ever mounted, but the system
/// manages only one: that in which its first process has left the root. Where
/// that says nothing, it is the first one in which this process has.
fn managed_path<'a>(listing: &'a str, of_init: &str) -> Option<&'a str> {
    let of_systemd = [SYSTEMD, UNIFIED].into_iter();
    let mut all = of_systemd.clone().chain(CONTROLLERS);
    let managed = of_systemd.clone().find(|hierarchy| is_in_use(of_init, hierarchy));
    let used = all.clone().find(|hierarchy| is_in_use(listing, hierarchy));
    match managed.or(used) {
        Some(hierarchy) => path_in(listing, hierarchy),
        None => all.find_map(|hierarchy| path_in(listing, hierarchy)),
    }
}

fn with_whole_paths(listing: &str) -> String {
    let whole = |line: &str| match line.strip_prefix("0::") {
        Some(seen) => format!("0::{}\n", whole_path(seen)),
        None => format!("{line}\n"),
    };
    listing.lines().map(whole).collect()
}

fn listing_of_init() -> &'static str {
    static LISTING: OnceLock<String> = OnceLock::new();
    if LISTING.get().is_none()
        && let Ok(listing) = fs::read_to_string("/proc/1/cgroup")
    {
        let _ = LISTING.set(with_whole_paths(&listing));
    }
    LISTING.get().map_or("", String::as_str)
}

/// The folder of a group of the unified hierarchy, if that is mounted here.
fn unified_folder(group: &str) -> Option<PathBuf> {
    let group = PathBuf::from(whole_path(group));
    unified_mounts()?.iter().find_map(|mount| {
        Some(mount.mount_point.join(group.strip_prefix(whole_path(&mount.root)).ok()?))
    })
}

impl Thread<'_> {
    /// Its control group, in the hierarchy that the system manages. No process can make
    /// this wait.
    pub fn cgroup(&self) -> Result<Option<String>> {
        let listing = with_whole_paths(&self.read_text("cgroup")?);
        Ok(managed_path(&listing, listing_of_init()).map(Into::into))
    }

    /// Whether the freezer of cgroup v2 holds it. It then seems merely to sleep,
    /// whereas that of v1 makes it [blocked](crate::ThreadState::Blocked). May block.
    pub fn is_frozen(&self) -> Result<bool> {
        // This needs no mount, but only some kernels tell.
        if self.read("wchan").is_ok_and(|function| function == b"do_freezer_trap") {
            return Ok(true);
        }
        let listing = self.read_text("cgroup")?;
        let group = path_in(&listing, UNIFIED).filter(|path| *path != "/");
        let Some(folder) = group.and_then(unified_folder) else { return Ok(false) };
        let events = fs::read_to_string(folder.join("cgroup.events")).unwrap_or_default();
        Ok(events.lines().any(|line| line == "frozen 1"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNIT: &str = "/system.slice/a:b.service";

    #[test]
    fn the_control_group_is_the_one_that_the_system_manages() {
        let layouts = [
            ("v2", "0::{}\n"),
            ("v2 beside an unused name=systemd", "1:name=systemd:/\n0::{}\n"),
            ("hybrid", "3:cpu,cpuacct:/\n1:name=systemd:{}\n0::{}\n"),
            ("v1", "3:cpu,cpuacct:/system.slice\n1:name=systemd:{}\n"),
            ("v1 beside an unused v2", "1:name=systemd:{}\n0::/\n"),
            ("v1 without systemd", "4:cpuset:/\n3:cpu,cpuacct:{}\n0::/\n"),
        ];
        for (name, layout) in layouts {
            let listing = layout.replace("{}", UNIT);
            for group_of_init in ["/init.scope", "/"] {
                let of_init = layout.replace("{}", group_of_init);
                assert_eq!(managed_path(&listing, &of_init), Some(UNIT), "{name}");
            }
        }
    }

    #[test]
    fn a_hierarchy_that_a_container_has_taken_does_not_count() {
        let listing = "1:name=systemd:/system.slice/camera.service\n0::/machine.slice/box.scope\n";
        let of_init = "1:name=systemd:/\n0::/init.scope\n";
        assert_eq!(managed_path(listing, of_init), Some("/machine.slice/box.scope"));
    }

    #[test]
    fn the_root_is_a_group_too() {
        assert_eq!(managed_path("3:cpu:/\n0::/\n", ""), Some("/"));
        assert_eq!(managed_path("", ""), None);
    }
}
