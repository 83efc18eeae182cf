//! The module's nodes without FUSE: plain files, whose ioctls are trapped.
//!
//! At its first ioctl, an open file is given an offset of its own, which all its copies
//! share, and a lock on the byte there, which ends with the last of them.

use super::{Call, Caller, FileId, Module, Node};
use crate::device::seccomp::{create_file, hand_back, is_locked, number_in};
use crate::device::trap::{self, Trap};
use crate::sys;
use gpuprio_ioctl_sys::{argument_size, nvidia};
use gpuprio_linux::{Pid, Process};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

struct Server {
    module: Arc<Module>,
    dir: PathBuf,
    /// Our own opening of the control node, through which we see the others' locks.
    control: File,
    trap: Arc<Trap>,
    closes: Inotify,
    /// The offsets of the openings of the control node.
    open_files: Vec<u32>,
    last_file: u32,
}

pub fn serve(dir: &Path, module: &Arc<Module>) -> io::Result<()> {
    let dir = dir.canonicalize()?;
    for node in module.nodes() {
        create_file(&dir.join(node.name()))?;
    }
    let path = dir.join(nvidia::CONTROL_NODE);
    let closes = Inotify::init(InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK)?;
    closes.add_watch(&path, AddWatchFlags::IN_CLOSE)?;
    let server = Server {
        module: Arc::clone(module),
        dir,
        control: File::open(path)?,
        trap: Arc::new(Trap::install(nvidia::MAGIC, &[])?),
        closes,
        open_files: Vec::new(),
        last_file: 0,
    };
    sys::spawn_hardware("gpu-device", move || server.run())
}

/// Gives the caller's open file this offset and its lock.
fn mark(call: &trap::Call, offset: u32) -> Option<()> {
    let process = Process::open(Pid(Caller(call.thread).pid()?)).ok()?;
    let mut file = File::from(process.living_thread().ok()?.copy_descriptor(call.fd).ok()?);
    file.seek(SeekFrom::Start(offset.into())).ok()?;
    let l_type = libc::F_RDLCK as i16;
    let lock = libc::flock { l_type, l_whence: 0, l_start: offset.into(), l_len: 1, l_pid: 0 };
    fcntl(&file, FcntlArg::F_OFD_SETLK(&lock)).ok().map(drop)
}

impl Server {
    fn run(mut self) {
        let mut may_be_closing = false;
        loop {
            let mut fds = [self.trap.as_fd(), self.closes.as_fd()]
                .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            // A close is reported a moment before its lock ends.
            let _ = poll(&mut fds, if may_be_closing { 1u8.into() } else { PollTimeout::NONE });
            let is_called = fds[0].any() == Some(true);
            let has_close = self.closes.read_events().is_ok();
            if has_close || may_be_closing {
                self.release_closed_files();
            }
            may_be_closing = has_close || (may_be_closing && is_called);
            if let Some(call) = is_called.then(|| self.trap.receive()).flatten() {
                self.answer(call);
            }
        }
    }

    fn release_closed_files(&mut self) {
        for closed in self.open_files.extract_if(.., |file| !is_locked(&self.control, *file)) {
            self.module.release(FileId(closed.into()));
        }
    }

    fn node_of(&self, call: &trap::Call) -> Option<Node> {
        let file = fs::read_link(format!("/proc/{}/fd/{}", call.thread, call.fd)).ok()?;
        self.module.nodes().into_iter().find(|node| file == self.dir.join(node.name()))
    }

    fn file_of(&mut self, call: &trap::Call) -> Option<FileId> {
        let mut offset = number_in(call, &format!("fdinfo/{}", call.fd), "pos:")? as u32;
        if offset == 0 {
            self.last_file += 1;
            offset = self.last_file;
            mark(call, offset)?;
            self.open_files.push(offset);
        }
        Some(FileId(offset.into()))
    }

    fn decode(&mut self, call: &trap::Call, node: Node) -> Result<Call, Errno> {
        let caller = Caller(call.thread);
        let mut input = vec![0; argument_size(call.request)];
        caller.memory()?.read_exact_at(&mut input, call.argument).map_err(|_| Errno::EFAULT)?;
        let file = match node {
            Node::Control => self.file_of(call).ok_or(Errno::EBADF)?,
            Node::Card(_) => FileId(0),
        };
        Ok(Call { node, file, caller, request: call.request, input })
    }

    fn answer(&mut self, call: trap::Call) {
        let Some(node) = self.node_of(&call) else { return self.trap.answer(&call, None) };
        let trap = Arc::clone(&self.trap);
        match self.decode(&call, node) {
            Ok(decoded) => self.module.ioctl(decoded, move |answer| {
                trap.answer(&call, Some(hand_back(&call, answer)));
            }),
            Err(error) => trap.answer(&call, Some(Err(error))),
        }
    }
}
