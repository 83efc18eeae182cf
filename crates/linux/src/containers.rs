//! What containers and pods are called. Names come from files of the engine and of kubelet,
//! which only root can write, and never from the container.

use crate::{Error, Result, UserId};
use gpuprio_policy::{Container, Identity, Pod};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use std::fs::{self, File, Metadata};
use std::io::{self, BufReader, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// kubelet makes `NAMESPACE_NAME_UID` here before it starts a pod. No name can contain `_`.
pub const POD_LOGS: &str = "/var/log/pods";
const DOCKER_SETTINGS: &str = "/etc/docker/daemon.json";
const DOCKER_DATA: &str = "/var/lib/docker";
/// The first that exists counts.
const PODMAN_SETTINGS: [&str; 2] =
    ["/etc/containers/storage.conf", "/usr/share/containers/storage.conf"];
const PODMAN_DATA: &str = "/var/lib/containers/storage";
/// Podman keeps its list in a folder that is named after the storage driver.
const PODMAN_DRIVERS: [&str; 4] = ["overlay", "vfs", "btrfs", "zfs"];

fn is_roots_alone(file: &Metadata) -> bool {
    UserId(file.uid()).is_root() && file.mode() & 0o022 == 0
}

/// `None` for what another try would not mend.
fn if_readable<T>(path: &Path, result: io::Result<T>) -> Result<Option<T>> {
    use ErrorKind::{InvalidData, NotADirectory, NotFound, PermissionDenied};
    match result {
        Ok(value) => Ok(Some(value)),
        Err(cause) => match cause.kind() {
            NotFound | NotADirectory | PermissionDenied | InvalidData => Ok(None),
            _ => Err(Error::Unreadable { path: path.into(), cause }),
        },
    }
}

fn open_roots(path: &Path) -> Result<Option<File>> {
    let file = if_readable(path, File::open(path))?;
    Ok(file.filter(|file| file.metadata().is_ok_and(|file| is_roots_alone(&file))))
}

fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    Ok(open_roots(path)?.and_then(|file| serde_json::from_reader(BufReader::new(file)).ok()))
}

fn name_pod(pod: &mut Pod) -> Result<()> {
    let folder = Path::new(POD_LOGS);
    if open_roots(folder)?.is_none() {
        return Ok(());
    }
    let entries = if_readable(folder, fs::read_dir(folder))?;
    for entry in entries.into_iter().flatten().flatten() {
        let file_name = entry.file_name();
        let words: Vec<_> = file_name.to_str().unwrap_or_default().split('_').collect();
        if let [namespace, name, uid] = words[..]
            && uid == pod.uid
        {
            pod.namespace = Some(namespace.into());
            pod.name = Some(name.into());
        }
    }
    Ok(())
}

fn name_in_docker(id: &str) -> Result<Option<String>> {
    #[derive(Deserialize)]
    struct Settings {
        #[serde(rename = "data-root")]
        data: Option<PathBuf>,
    }
    #[derive(Deserialize)]
    struct Described {
        #[serde(rename = "Name")]
        name: String,
    }
    let settings = read_json::<Settings>(DOCKER_SETTINGS.as_ref())?;
    let data = settings.and_then(|settings| settings.data).unwrap_or(DOCKER_DATA.into());
    let described = read_json::<Described>(&data.join(format!("containers/{id}/config.v2.json")))?;
    Ok(described.map(|described| described.name.trim_start_matches('/').into()))
}

fn data_of_podman() -> Result<PathBuf> {
    for path in PODMAN_SETTINGS {
        let Some(file) = open_roots(path.as_ref())? else { continue };
        let text = if_readable(path.as_ref(), io::read_to_string(file))?.unwrap_or_default();
        let settings = text.parse::<toml::Table>().unwrap_or_default();
        let data = settings.get("storage").and_then(|storage| storage.get("graphroot")?.as_str());
        return Ok(data.filter(|data| !data.is_empty()).unwrap_or(PODMAN_DATA).into());
    }
    Ok(PODMAN_DATA.into())
}

fn name_in_podman(id: &str) -> Result<Option<String>> {
    #[derive(Deserialize)]
    struct Listed {
        id: String,
        #[serde(default)]
        names: Vec<String>,
    }
    let data = data_of_podman()?;
    for driver in PODMAN_DRIVERS {
        let path = data.join(format!("{driver}-containers/containers.json"));
        let all = read_json::<Vec<Listed>>(&path)?.unwrap_or_default();
        if let Some(listed) = all.into_iter().find(|listed| listed.id == id) {
            return Ok(listed.names.into_iter().next());
        }
    }
    Ok(None)
}

fn look_up(mut container: Container) -> Result<Container> {
    if let Some(pod) = &mut container.pod {
        name_pod(pod)?;
    } else if let Some(name) = name_in_docker(&container.id)? {
        container.name = Some(name);
    } else {
        container.name = name_in_podman(&container.id)?;
    }
    Ok(container)
}

/// Finds the container of one process. Its names stay as they were first seen.
#[derive(Default)]
pub struct ContainerFinder {
    known: Option<Container>,
}

impl ContainerFinder {
    /// Fills in the container of `process`, and of those ancestors that are in it too. May block.
    pub fn complete(&mut self, process: &mut Identity) -> Result<()> {
        let unnamed = |process: &Identity| Container::of_cgroup(process.cgroup.as_deref()?);
        let Some(found) = unnamed(process) else { return Ok(()) };
        let is_it = |other: &Container| other.id == found.id;
        if !self.known.as_ref().is_some_and(is_it) {
            self.known = Some(look_up(found.clone())?);
        }
        process.container.clone_from(&self.known);
        for ancestor in &mut process.ancestors {
            if unnamed(ancestor).as_ref().is_some_and(is_it) {
                ancestor.container.clone_from(&self.known);
            }
        }
        Ok(())
    }
}
