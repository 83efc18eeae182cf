//! One connection: a request, its answer, and what comes after a join or a follow.

use super::client::Join;
use super::rate_limit::{Purpose, RateLimits, Slot};
use super::refusal::Refusal;
use super::trust::is_trusted;
use super::{Daemon, explain, status};
use crate::activity::ActivitySource;
use crate::sys;
use gpuprio_linux::{Process, UserId};
use gpuprio_policy::{Pid, Priority};
use gpuprio_protocol::{BadRequest, MAX_LINE, Plain, Request, WELCOME};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::UnixStream;
use tokio::sync::oneshot;
use tokio::time::timeout;
use tracing::{debug, info, warn};

/// How long a client may take to send its request, or to read the answer.
const PATIENCE: Duration = Duration::from_secs(5);

struct Connection {
    stream: UnixStream,
    daemon: Rc<Daemon>,
    /// Who the kernel says has connected.
    pid: Pid,
    user: UserId,
}

pub fn start(stream: UnixStream, daemon: &Rc<Daemon>, limits: &Rc<RateLimits>) {
    let Ok(peer) = stream.peer_cred() else { return };
    let (pid, user) = (Pid(peer.pid().unwrap_or(0)), UserId(peer.uid()));
    if let Some(slot) = limits.slot(pid, user) {
        let connection = Connection { stream, daemon: Rc::clone(daemon), pid, user };
        tokio::task::spawn_local(connection.serve(Rc::clone(limits), slot));
    }
}

fn json(value: &impl serde::Serialize) -> Result<String, Refusal> {
    Ok(serde_json::to_string(value)? + "\n")
}

fn priority(level: Option<u8>) -> Result<Option<Priority>, gpuprio_policy::BadPriority> {
    level.map(|level| Priority::try_from(i64::from(level))).transpose()
}

impl Connection {
    async fn serve(mut self, limits: Rc<RateLimits>, slot: Slot) {
        // Opened at once, before the pid can pass to another process.
        let process = Process::open(self.pid);
        let Ok(Some((request, fds))) = timeout(PATIENCE, self.read_request()).await else { return };
        let (mut joined, mut batches) = (None, None);
        let work = async {
            match request.map_err(|bad| self.refusal(bad))? {
                Request::Join { priority } => {
                    joined = Some(self.join(process?, priority, fds)?);
                    Ok(format!("{WELCOME}\n"))
                }
                Request::Follow => {
                    batches = Some(self.daemon.followers.add(&self.daemon, self.user)?);
                    Ok(format!("{WELCOME}\n"))
                }
                other => self.answer(other).await,
            }
        };
        let purpose =
            if let Ok(Request::Join { .. }) = request { Purpose::Join } else { Purpose::Other };
        let answer = limits.serve(&slot, purpose, work).await;
        let line = answer.unwrap_or_else(|why: Refusal| {
            let why = why.to_string();
            debug!(pid = self.pid.0, "refused: {}", Plain(&why));
            format!("error {}\n", Plain(&why))
        });
        let _ = timeout(PATIENCE, self.stream.write_all(line.as_bytes())).await;
        drop(slot);
        while let Some(batches) = &mut batches
            && let Some(line) = batches.recv().await
            && self.stream.write_all(line.as_bytes()).await.is_ok()
        {}
        if let Some((activity, replaced)) = joined {
            // A client has nothing more to say, so any byte ends it too.
            tokio::select! {
                _ = self.stream.read_u8() => self.daemon.registry.borrow_mut().part(self.pid, &activity),
                _ = replaced => {}
            }
        }
    }

    /// `None` if the client went away.
    async fn read_request(&self) -> Option<(Result<Request, BadRequest>, Vec<OwnedFd>)> {
        let (mut line, mut length, mut fds) = ([0; MAX_LINE], 0, Vec::new());
        while length < MAX_LINE && fds.len() <= 2 {
            let receive = || sys::receive(&self.stream, &mut line[length..], &mut fds);
            length +=
                self.stream.async_io(Interest::READABLE, receive).await.ok().filter(|n| *n > 0)?;
            if let Some(end) = line[..length].iter().position(|byte| *byte == b'\n') {
                fds.truncate(3);
                return Some((String::from_utf8_lossy(&line[..end]).parse(), fds));
            }
        }
        Some((Err(BadRequest::Malformed), Vec::new()))
    }

    fn refusal(&self, bad: BadRequest) -> Refusal {
        if let BadRequest::Version(_) = bad {
            warn!(pid = self.pid.0, "{bad}, so it runs unmanaged");
        }
        bad.into()
    }

    /// Returns the client's activity, and what tells when the registry drops it.
    fn join(
        &self,
        process: Process,
        asked: Option<u8>,
        fds: Vec<OwnedFd>,
    ) -> Result<(Arc<ActivitySource>, oneshot::Receiver<()>), Refusal> {
        let (activity, (_open, dropped)) =
            (Arc::new(ActivitySource::from_client(fds)?), oneshot::channel());
        let join = Join {
            activity: Arc::clone(&activity),
            asked: priority(asked)?,
            user: self.user,
            _open,
        };
        self.daemon.registry.borrow_mut().join(Arc::new(process), join)?;
        Ok((activity, dropped))
    }

    async fn answer(&self, request: Request) -> Result<String, Refusal> {
        let Daemon { registry, engine, .. } = &*self.daemon;
        match request {
            Request::Status => {
                registry.borrow_mut().find_users();
                engine.settle().await;
                json(&status::of_all(&registry.borrow(), self.user))
            }
            Request::Explain { pid } => {
                json(&explain::explain(&registry.borrow(), Pid(pid), self.user)?)
            }
            _ if !is_trusted(self.user) => Err(Refusal::Untrusted),
            Request::Reload => json(&self.daemon.reload().await?),
            Request::Set { pid, priority: level } => {
                let unknown = || Refusal::NoGpuUser(Pid(pid));
                registry.borrow_mut().set(Pid(pid), priority(level)?).ok_or_else(unknown)?;
                info!(pid, priority = ?level, by = self.user.0, "set");
                engine.settle().await;
                let registry = registry.borrow();
                json(&status::of_client(
                    &registry,
                    registry.clients.get(&Pid(pid)).ok_or_else(unknown)?,
                    self.user,
                ))
            }
            _ => Err(BadRequest::Malformed.into()),
        }
    }
}
