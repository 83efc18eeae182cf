//! Keeps the archive on disk: a file for each shelf and each trace. A thread of normal priority
//! writes them, so a disk that is full or slow costs only the record.

use super::archive::{Archive, SHELVES, Shelf, Trace};
use gpuprio_config::Trust;
use gpuprio_linux::UserId;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tracing::{info, warn};

const FORMAT: u32 = 1;
/// With at most three files for each shelf, this bounds the folder.
const LARGEST_FILE: usize = 256 << 10;
/// Writes are this far apart, to spare the flash.
const PAUSE: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(10);
/// How long a daemon that stops waits for the last write.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

fn folder() -> PathBuf {
    gpuprio_core::state_dir().join("incidents")
}

fn shelf_name(index: usize) -> String {
    format!("shelf-{index}.json")
}

fn trace_name(id: u64) -> String {
    format!("trace-{id}.json")
}

fn read_file<T: DeserializeOwned>(path: &Path) -> Option<Arc<T>> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(LARGEST_FILE as u64).read_to_end(&mut bytes)?;
        match serde_json::from_slice::<Stored<serde_json::Value>>(&bytes)? {
            Stored { format: FORMAT, content } => Ok(serde_json::from_value::<T>(content)?),
            Stored { format, .. } => Err(io::Error::other(format!("it has format {format}"))),
        }
    };
    match read() {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            warn!("cannot read the incidents in {path:?}: {error}");
            None
        }
        result => result.ok().map(Arc::new),
    }
}

/// What daemons have left on disk. A file that is damaged costs only its own incidents.
pub fn read() -> io::Result<Archive> {
    let folder = folder();
    fs::read_dir(&folder)?;
    let shelf = |index| read_file::<Shelf>(&folder.join(shelf_name(index)));
    let shelves: Vec<_> = (0..SHELVES).filter_map(shelf).collect();
    let incidents = shelves.iter().flat_map(|shelf| &shelf.entries).map(|entry| &entry.incident);
    let trace = |id| Some((id, read_file::<Trace>(&folder.join(trace_name(id)))?));
    let traces = incidents.filter(|it| it.has_trace).filter_map(|it| trace(it.id)).collect();
    Ok(Archive::new(shelves, traces))
}

/// Whoever else could write there could have root overwrite any file.
fn prepare(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o755).create(gpuprio_core::state_dir())?;
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let found = folder.symlink_metadata()?;
    if !found.is_dir() || UserId(found.uid()) != UserId::current() || found.mode() & 0o077 != 0 {
        return Err(io::Error::other("it is not a folder of the daemon's alone"));
    }
    let trust = if UserId::current().is_root() { Trust::RootOnly } else { Trust::Anybody };
    trust.check_parent(folder).map_err(|problem| io::Error::other(problem.to_string()))
}

/// A power cut leaves the old file or the new one.
fn write_file(folder: &Path, name: &str, content: &impl Serialize) -> io::Result<()> {
    let bytes = serde_json::to_vec(&Stored { format: FORMAT, content })?;
    if bytes.len() > LARGEST_FILE {
        warn!("{name} of the incidents is too large to be stored");
        return Ok(());
    }
    let draft = folder.join("draft");
    let mut file = File::create(&draft)?;
    file.write_all(&bytes)?;
    file.sync_all()?;
    fs::rename(draft, folder.join(name))
}

/// Writes what is not the same in `written`.
fn mirror(archive: &Archive, written: &Archive) -> io::Result<()> {
    let folder = folder();
    prepare(&folder)?;
    let shelves = (0..).map(shelf_name).zip(&archive.shelves);
    let traces: BTreeMap<_, _> = archive.traces.keys().map(|id| (trace_name(*id), id)).collect();
    for file in fs::read_dir(&folder)? {
        let name = file?.file_name().to_string_lossy().into_owned();
        if !traces.contains_key(&name) && shelves.clone().all(|(shelf, _)| shelf != name) {
            fs::remove_file(folder.join(name))?;
        }
    }
    for (index, (name, shelf)) in shelves.enumerate() {
        if !written.shelves.get(index).is_some_and(|old| Arc::ptr_eq(old, shelf)) {
            write_file(&folder, &name, shelf)?;
        }
    }
    for (name, id) in traces {
        if !written.traces.get(id).is_some_and(|old| Arc::ptr_eq(old, &archive.traces[id])) {
            write_file(&folder, &name, &archive.traces[id])?;
        }
    }
    File::open(folder)?.sync_all()
}

/// Returns when `archives` is closed and the last has been tried.
async fn keep_written(mut archives: watch::Receiver<Archive>, stop: Rc<Notify>) {
    let mut written = Archive::default();
    let mut is_failing = false;
    while archives.changed().await.is_ok() {
        let archive = archives.borrow_and_update().clone();
        let (new, old) = (archive.clone(), written.clone());
        let result = tokio::task::spawn_blocking(move || mirror(&new, &old)).await;
        let was_failing = is_failing;
        is_failing = match result.expect("a panic aborts") {
            Ok(()) => false,
            Err(_) if was_failing => true,
            Err(error) => {
                warn!("cannot store incidents in {:?}: {error}", folder());
                true
            }
        };
        if was_failing && !is_failing {
            info!("incidents are stored again");
        }
        let is_stopping = archives.has_changed().is_err();
        if !is_failing {
            written = archive;
        } else if !is_stopping {
            archives.mark_changed();
        }
        if !is_stopping {
            let _ = timeout(if is_failing { RETRY } else { PAUSE }, stop.notified()).await;
        }
    }
}

pub struct Files {
    archives: watch::Sender<Archive>,
    stop: Rc<Notify>,
    writer: JoinHandle<()>,
}

impl Files {
    pub fn start() -> Self {
        let (archives, news) = watch::channel(Archive::default());
        let stop = Rc::<Notify>::default();
        let writer = tokio::task::spawn_local(keep_written(news, Rc::clone(&stop)));
        Self { archives, stop, writer }
    }

    /// It does not wait.
    pub fn save(&self, archive: Archive) {
        self.archives.send_replace(archive);
    }

    pub async fn finish(self) {
        drop(self.archives);
        self.stop.notify_one();
        let _ = timeout(PATIENCE, self.writer).await;
    }
}
