//! The socket, which one daemon at a time owns.

use super::arrivals::Arrivals;
use super::connection::{Connection, Peer};
use super::rate_limit::RateLimits;
use super::stream::Stream;
use crate::Error;
use crate::control::Daemon;
use crate::workers::DroppedByWorker;
use gpuprio_linux::UserId;
use gpuprio_policy::Pid;
use std::fs::{self, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;

/// How long a daemon that has just been killed may take to let go of the lock.
const LOCK_PATIENCE: Duration = Duration::from_millis(500);
/// How many connections past the limits may be closing at once.
const MAX_CLOSING: usize = 64;

pub struct Listener {
    /// Its backlog can hold descriptors that clients have sent.
    socket: DroppedByWorker<UnixListener>,
    path: PathBuf,
    _lock: File,
}

/// `None` if another daemon has the lock.
fn lock(socket: &Path) -> io::Result<Option<File>> {
    if let Some(folder) =
        socket.parent().filter(|folder| !folder.as_os_str().is_empty() && !folder.exists())
    {
        fs::create_dir_all(folder)?;
        fs::set_permissions(folder, Permissions::from_mode(0o755))?;
    }
    let mut path = socket.as_os_str().to_owned();
    path.push(".lock");
    // Whoever could open it could lock it, and keep the daemon from starting.
    let mut options = OpenOptions::new();
    let file =
        options.append(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW).open(path)?;
    let start = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(Some(file)),
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) if start.elapsed() > LOCK_PATIENCE => return Ok(None),
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
        }
    }
}

fn listen(path: &Path) -> io::Result<UnixListener> {
    match path.symlink_metadata() {
        Ok(stale) if stale.file_type().is_socket() => fs::remove_file(path)?,
        Ok(_) => {
            return Err(io::Error::new(ErrorKind::AlreadyExists, "it exists and is no socket"));
        }
        Err(_) => {}
    }
    let socket = UnixListener::bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok(socket)
}

impl Listener {
    pub fn bind(path: PathBuf) -> Result<Self, Error> {
        let failed = |error| Error::Listen(path.clone(), error);
        let _lock =
            lock(&path).map_err(failed)?.ok_or_else(|| Error::AlreadyRunning(path.clone()))?;
        let socket = DroppedByWorker::new(listen(&path).map_err(failed)?);
        Ok(Self { socket, path, _lock })
    }

    pub async fn serve(&self, daemon: &Rc<Daemon>) {
        let limits = Rc::new(RateLimits::default());
        let arrivals = Rc::new(Arrivals::default());
        let closing = Arc::new(Semaphore::new(MAX_CLOSING));
        loop {
            let Ok((socket, _)) = self.socket.accept().await else {
                // Out of descriptors or memory: that will pass.
                tokio::time::sleep(Duration::from_millis(10)).await;
                continue;
            };
            let peer = peer_of(&socket);
            let stream = Stream::new(socket);
            if let Some(peer) = peer
                && let Some(slot) = limits.slot(peer.pid, peer.user)
            {
                let daemon = Rc::clone(daemon);
                let limits = Rc::clone(&limits);
                let arrivals = Rc::clone(&arrivals);
                let connection = Connection { stream, peer, daemon, limits, arrivals };
                tokio::task::spawn_local(connection.serve(slot));
            } else {
                let permit = Arc::clone(&closing).acquire_owned().await;
                tokio::task::spawn_local(async move {
                    stream.close().await;
                    drop(permit);
                });
            }
        }
    }
}

fn peer_of(socket: &UnixStream) -> Option<Peer> {
    let credentials = socket.peer_cred().ok()?;
    // A process outside our pid namespace has no id in it.
    Some(Peer { pid: Pid(credentials.pid().unwrap_or(0)), user: UserId(credentials.uid()) })
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
