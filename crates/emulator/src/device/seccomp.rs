//! Device files without FUSE. The `sched` node is a FIFO, which can be polled
//! and read, and whose closing inotify reports. Its ioctls are trapped.
//!
//! A FIFO cannot refuse an open, so a second process gets `EBUSY` from its
//! ioctls instead. The `tsg` and `channel` nodes are plain files: a descriptor's offset
//! says which TSG it is, and a lock that it is still open. Until `1` is written to the
//! file `power`, those three lie in a folder apart.

use super::Nodes;
use super::sched::{Answer, Caller};
use super::trap::{Call, Trap};
use crate::sys;
use gpuprio_ioctl_sys::{self as nvgpu, SchedEvent};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use nix::sys::stat::Mode;
use std::fs::{self, OpenOptions};
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The rest of a TSG's type of ioctl is also a terminal's.
const OF_TSGS_AND_CHANNELS: [u32; 5] = [
    nvgpu::CHANNEL_IS_DEAD,
    nvgpu::CHANNEL_ENABLE,
    nvgpu::TSG_ENABLE,
    nvgpu::TSG_DISABLE,
    nvgpu::TSG_PREEMPT,
];

struct Server {
    nodes: Nodes,
    /// Of the `sched` node.
    path: PathBuf,
    /// Where the nodes are while the GPU has never had power.
    hiding_place: Option<PathBuf>,
    trap: Trap,
    closes: Inotify,
    /// The process that has the node.
    owner: Option<i32>,
}

pub(super) fn create_file(path: &Path) -> io::Result<fs::File> {
    let file = fs::File::create(path)?;
    crate::set_mode(path, 0o666)?;
    Ok(file)
}

pub(super) fn is_locked(file: &fs::File, byte: u32) -> bool {
    let l_type = libc::F_WRLCK as i16;
    let mut lock = libc::flock { l_type, l_whence: 0, l_start: byte.into(), l_len: 1, l_pid: 0 };
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok() && lock.l_type != libc::F_UNLCK as i16
}

pub fn serve(dir: &Path, nodes: &Nodes) -> io::Result<()> {
    let dir = dir.canonicalize()?;
    let hidden = dir.with_extension("cold");
    fs::create_dir(&hidden)?;
    let tsg = create_file(&hidden.join(nvgpu::TSG_NODE))?;
    let channel = create_file(&hidden.join(nvgpu::CHANNEL_NODE))?;
    let is_held = move |id| is_locked(&tsg, id) || is_locked(&channel, id);
    nodes.tsgs.machine.hold_tsgs_while(Box::new(is_held));
    create_file(&dir.join(nvgpu::POWER_NODE))?;
    let path = hidden.join(nvgpu::SCHED_NODE);
    nix::unistd::mkfifo(&path, Mode::empty())?;
    crate::set_mode(&path, 0o666)?;
    let fifo =
        OpenOptions::new().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(&path)?;
    let event = SchedEvent { reserved: 0, status: nvgpu::STATUS_TSG_OPEN };
    nodes.sched.set_waker(Arc::new(move || {
        // As in the driver, an unread event absorbs the next. The FIFO is then
        // empty, so the write cannot fail.
        let _ = (&fifo).read(&mut [0; size_of::<SchedEvent>()]);
        let _ = (&fifo).write(bytemuck::bytes_of(&event));
    }));
    let closes = Inotify::init(InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK)?;
    closes.add_watch(&path, AddWatchFlags::IN_CLOSE)?;
    closes.add_watch(&dir.join(nvgpu::POWER_NODE), AddWatchFlags::IN_CLOSE_WRITE)?;
    let mut server = Server {
        nodes: nodes.clone(),
        path: dir.join(nvgpu::SCHED_NODE),
        hiding_place: Some(hidden),
        trap: Trap::install(nvgpu::SCHED_MAGIC, &OF_TSGS_AND_CHANNELS)?,
        closes,
        owner: None,
    };
    server.follow_power()?;
    sys::spawn_hardware("gpu-device", move || server.run())
}

impl Server {
    fn run(mut self) {
        loop {
            let mut fds = [self.trap.as_fd(), self.closes.as_fd()]
                .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            let _ = poll(&mut fds, PollTimeout::NONE);
            let called = fds[0].any() == Some(true);
            if self.closes.read_events().is_ok() {
                // A program that waits for the nodes reports that they do not come.
                let _ = self.follow_power();
                if self.owner.is_some_and(|pid| !self.is_open_in(pid)) {
                    self.owner = None;
                    self.nodes.sched.release();
                }
            }
            if let Some(call) = called.then(|| self.trap.receive()).flatten() {
                let result = self.answer(&call);
                self.trap.answer(&call, result);
            }
        }
    }

    fn follow_power(&mut self) -> io::Result<()> {
        if self.hiding_place.is_none() {
            return Ok(());
        }
        let written = fs::read(self.path.with_file_name(nvgpu::POWER_NODE))?;
        let _ = self.nodes.power.write(&written);
        if self.nodes.power.has_had_power()
            && let Some(hidden) = self.hiding_place.take()
        {
            for name in [nvgpu::CHANNEL_NODE, nvgpu::TSG_NODE, nvgpu::SCHED_NODE] {
                fs::rename(hidden.join(name), self.path.with_file_name(name))?;
            }
        }
        Ok(())
    }

    /// `None` if the call is not for one of our files.
    fn answer(&mut self, call: &Call) -> Option<Result<(), Errno>> {
        let file = fs::read_link(format!("/proc/{}/fd/{}", call.thread, call.fd)).ok()?;
        let name = file.strip_prefix(self.path.parent()?).ok()?.to_str()?;
        let tsg = || {
            let offset = number_in(call, &format!("fdinfo/{}", call.fd), "pos:")?;
            u32::try_from(offset - 1).ok()
        };
        match name {
            nvgpu::SCHED_NODE => Some(self.ioctl(call)),
            nvgpu::TSG_NODE => Some(self.nodes.tsgs.ioctl(tsg(), call.request)),
            nvgpu::CHANNEL_NODE => {
                Some(hand_back(call, self.nodes.tsgs.channel_ioctl(tsg(), call.request)))
            }
            _ => None,
        }
    }

    fn is_node(&self, link: impl AsRef<Path>) -> bool {
        fs::read_link(link).is_ok_and(|target| target == self.path)
    }

    fn is_open_in(&self, pid: i32) -> bool {
        let fds = fs::read_dir(format!("/proc/{pid}/fd"));
        fds.is_ok_and(|fds| fds.flatten().any(|fd| self.is_node(fd.path())))
    }

    fn ioctl(&mut self, call: &Call) -> Result<(), Errno> {
        let is_owner = |pid| Path::new(&format!("/proc/{pid}/task/{}", call.thread)).exists();
        if !self.owner.is_some_and(is_owner) {
            let pid = Caller(call.thread).pid().ok_or(Errno::ESRCH)?;
            self.nodes.sched.open()?;
            self.owner = Some(pid);
        }
        let caller = Caller(call.thread);
        let mut input = vec![0; nvgpu::argument_size(call.request)];
        if nvgpu::has_input(call.request) {
            caller.memory()?.read_exact_at(&mut input, call.argument).map_err(|_| Errno::EFAULT)?;
        }
        hand_back(call, self.nodes.sched.ioctl(caller, call.request, &input))
    }
}

pub(super) fn hand_back(call: &Call, answer: Answer) -> Result<(), Errno> {
    let memory = Caller(call.thread).memory()?;
    memory.write_all_at(&answer.output, call.argument).map_err(|_| Errno::EFAULT)?;
    answer.result
}

/// The number after `key` in one of the caller's files in procfs.
pub(super) fn number_in(call: &Call, file: &str, key: &str) -> Option<i32> {
    let text = fs::read(format!("/proc/{}/{file}", call.thread)).ok()?;
    String::from_utf8_lossy(&text)
        .lines()
        .find_map(|line| line.strip_prefix(key)?.trim().parse().ok())
}
