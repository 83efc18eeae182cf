//! Whole paths of control groups, for a caller that is itself in a container.
//!
//! With cgroup v2 a container has a namespace of its own, in which procfs gives every path
//! from the container's group, as in `/../../other`. Where that group lies can be found in a
//! mount of the host's hierarchy.

use procfs::process::MountInfo;
use std::fs;
use std::path::{Component, Path, PathBuf};
use std::sync::OnceLock;

/// The mounts of the unified hierarchy. `None` if they cannot be read now.
pub(crate) fn unified_mounts() -> Option<Vec<MountInfo>> {
    let mounts = crate::machine::mounts()?;
    Some(mounts.into_iter().filter(|mount| mount.fs_type == "cgroup2").collect())
}

/// The path below `folder` that has `depth` names, and below which the caller is in `own`.
fn search(folder: &Path, depth: usize, own: &str) -> Option<PathBuf> {
    if depth == 0 {
        let members = fs::read_to_string(folder.join(own).join("cgroup.procs")).ok()?;
        let pid = std::process::id().to_string();
        return members.lines().any(|member| member == pid).then(PathBuf::new);
    }
    let entries = fs::read_dir(folder).ok()?.flatten();
    let mut groups = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
    groups.find_map(|group| {
        let rest = search(&group.path(), depth - 1, own)?;
        Some(Path::new(&group.file_name()).join(rest))
    })
}

/// The group at which the caller's namespace begins. `None` if it cannot be found now.
fn find_start() -> Option<PathBuf> {
    let depth = |mount: &MountInfo| mount.root.split('/').filter(|name| *name == "..").count();
    let widest = unified_mounts()?.into_iter().max_by_key(depth);
    let Some(mount) = widest.filter(|mount| depth(mount) > 0) else { return Some("/".into()) };
    let listing = fs::read_to_string("/proc/self/cgroup").ok()?;
    let own = listing.lines().find_map(|line| line.strip_prefix("0::/"))?;
    Some(Path::new("/").join(search(&mount.mount_point, depth(&mount), own)?))
}

/// It keeps its `..` if it leads out of what `start` says.
fn from_start(start: &Path, seen: &str) -> String {
    let mut whole: PathBuf = start.components().collect();
    for component in Path::new(seen).components() {
        match component {
            Component::ParentDir if !whole.pop() => return seen.into(),
            Component::Normal(name) => whole.push(name),
            _ => {}
        }
    }
    whole.to_string_lossy().into()
}

/// The host's path for one that procfs gives in the unified hierarchy.
pub(crate) fn whole_path(seen: &str) -> String {
    static START: OnceLock<PathBuf> = OnceLock::new();
    if START.get().is_none()
        && let Some(start) = find_start()
    {
        let _ = START.set(start);
    }
    START.get().map_or(seen.into(), |start| from_start(start, seen))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_followed_from_where_the_namespace_begins() {
        let start = Path::new("/kubepods/pod1/own/");
        assert_eq!(from_start(start, "/../../pod2/other"), "/kubepods/pod2/other");
        assert_eq!(from_start(start, "/../../.."), "/");
        assert_eq!(from_start(start, "/"), "/kubepods/pod1/own");
        assert_eq!(from_start(Path::new("/"), "/a.slice/b.service"), "/a.slice/b.service");
        assert_eq!(from_start(Path::new("/"), "/../other"), "/../other");
    }
}
