//! Control groups, in hierarchies that are mounted in the lab's folder.

use super::{Lab, Program, await_that, cores_of};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use std::fs;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hierarchy {
    Unified,
    /// Version 1's `name=systemd`. Where the machine has none, mounting it makes one.
    Systemd,
    /// That of a controller of version 1.
    Controller(&'static str),
}

/// Dropping it empties and removes the groups that it has made.
pub struct Cgroups {
    root: PathBuf,
    /// Parents come first.
    made: Vec<PathBuf>,
}

/// The controllers that share a hierarchy of version 1 with this one, if it is in one.
fn mounted_with(controller: &str) -> Option<String> {
    let listing = fs::read_to_string("/proc/self/cgroup").unwrap();
    let mut lists = listing.lines().filter_map(|line| line.split(':').nth(1));
    lists.find(|list| list.split(',').any(|name| name == controller)).map(Into::into)
}

impl Cgroups {
    pub fn try_mount(lab: &Lab, hierarchy: Hierarchy) -> nix::Result<Self> {
        let options = match hierarchy {
            Hierarchy::Unified => None,
            Hierarchy::Systemd => Some("none,name=systemd".into()),
            Hierarchy::Controller(name) => Some(mounted_with(name).unwrap_or(name.into())),
        };
        let kind = if hierarchy == Hierarchy::Unified { "cgroup2" } else { "cgroup" };
        // A mount without the machine's own options would clear them for the whole machine.
        let options = options.or_else(unified_options);
        let root = lab.room.new_folder("cgroups");
        mount(Some("none"), &root, Some(kind), MsFlags::empty(), options.as_deref())?;
        Ok(Self { root, made: Vec::new() })
    }

    pub fn mount(lab: &Lab, hierarchy: Hierarchy) -> Self {
        Self::try_mount(lab, hierarchy).unwrap_or_else(|error| panic!("{hierarchy:?}: {error}"))
    }

    fn make(&mut self, group: &str) {
        let mut folder = self.root.clone();
        for name in Path::new(group) {
            folder.push(name);
            if !self.made.contains(&folder) {
                fs::create_dir_all(&folder).unwrap();
                self.made.push(folder.clone());
            }
        }
    }

    /// Moves the client into `group`, which is the root if it is empty.
    pub fn add(&mut self, group: &str, client: &Program) {
        self.make(group);
        self.write(group, "cgroup.procs", &client.pid.to_string());
    }

    pub fn write(&self, group: &str, file: &str, value: &str) {
        let path = self.root.join(group).join(file);
        fs::write(&path, value).unwrap_or_else(|error| panic!("{path:?}: {error}"));
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.root.join(file)).unwrap()
    }

    fn try_remove(&self, group: &Path) -> bool {
        for pid in fs::read_to_string(group.join("cgroup.procs")).unwrap_or_default().lines() {
            // It may have ended meanwhile.
            let _ = fs::write(self.root.join("cgroup.procs"), pid);
        }
        fs::remove_dir(group).is_ok()
    }

    fn remove_groups(&mut self) {
        while let Some(group) = self.made.pop() {
            await_that(&format!("{group:?} is removed"), || self.try_remove(&group));
        }
    }
}

/// Such as `nsdelegate`, if the unified hierarchy is mounted anywhere.
fn unified_options() -> Option<String> {
    let mounts = fs::read_to_string("/proc/self/mountinfo").unwrap();
    let description = mounts.lines().find_map(|line| line.split_once(" - cgroup2 "))?.1;
    description.split(' ').nth(1).map(Into::into)
}

impl Drop for Cgroups {
    fn drop(&mut self) {
        self.remove_groups();
        let _ = umount2(&self.root, MntFlags::MNT_DETACH);
    }
}

/// Takes cores from one process, as if they had gone offline.
pub struct Cpuset {
    cgroups: Cgroups,
    has_enabled_controller: bool,
}

impl Cpuset {
    const GROUP: &str = "gpuprio-cores";

    /// At first the process keeps all cores.
    pub fn around(lab: &Lab, program: &Program) -> Self {
        let is_unified = mounted_with("cpuset").is_none();
        let hierarchy =
            if is_unified { Hierarchy::Unified } else { Hierarchy::Controller("cpuset") };
        let cgroups = Cgroups::mount(lab, hierarchy);
        let must_enable = is_unified && !cgroups.read("cgroup.subtree_control").contains("cpuset");
        if must_enable {
            cgroups.write("", "cgroup.subtree_control", "+cpuset");
        }
        let mut cpuset = Self { cgroups, has_enabled_controller: must_enable };
        cpuset.cgroups.make(Self::GROUP);
        if !is_unified {
            cpuset.cgroups.write(Self::GROUP, "cpuset.mems", &cpuset.cgroups.read("cpuset.mems"));
        }
        cpuset.allow(&cores_of(0));
        cpuset.cgroups.add(Self::GROUP, program);
        cpuset
    }

    pub fn allow(&self, cores: &[usize]) {
        let list: Vec<_> = cores.iter().map(usize::to_string).collect();
        self.cgroups.write(Self::GROUP, "cpuset.cpus", &list.join(","));
    }
}

impl Drop for Cpuset {
    fn drop(&mut self) {
        self.cgroups.remove_groups();
        if self.has_enabled_controller {
            self.cgroups.write("", "cgroup.subtree_control", "-cpuset");
        }
    }
}
