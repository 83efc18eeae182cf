//! Device files in a FUSE mount, which any process can open.

use super::Nodes;
use super::sched::{Answer, Caller};
use crate::sys;
use fuser::{
    BsdFileFlags, Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags,
    Generation, INodeNo, IoctlFlags, LockOwner, MountOption, OpenFlags, PollEvents, PollFlags,
    PollNotifier, ReplyAttr, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyIoctl,
    ReplyOpen, ReplyPoll, ReplyWrite, Request, Session, SessionACL, TimeOrNow, WriteFlags,
};
use gpuprio_ioctl_sys::{CHANNEL_NODE, POWER_NODE, SCHED_NODE, SchedEvent, TSG_NODE};
use nix::mount::{MntFlags, umount2};
use nix::unistd::{getegid, geteuid};
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

const SCHED: INodeNo = INodeNo(2);
const TSG: INodeNo = INodeNo(3);
const CHANNEL: INodeNo = INodeNo(4);
const POWER: INodeNo = INodeNo(5);
/// A GPU that has never had power has only the first.
const FILES: [(INodeNo, &str); 4] =
    [(POWER, POWER_NODE), (SCHED, SCHED_NODE), (TSG, TSG_NODE), (CHANNEL, CHANNEL_NODE)];
pub(super) const FOREVER: Duration = Duration::from_secs(1 << 30);

/// Who waits for the `sched` node to become readable.
#[derive(Default)]
struct Waiting {
    reads: Vec<ReplyData>,
    poll: Option<PollNotifier>,
}

#[derive(Clone)]
struct Files {
    nodes: Nodes,
    waiting: Arc<Mutex<Waiting>>,
    /// The TSG of each open handle of the `tsg` and `channel` nodes.
    bound: Arc<Mutex<BTreeMap<u64, u32>>>,
    last_handle: Arc<AtomicU64>,
}

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn mount(dir: &Path, nodes: &Nodes) -> io::Result<()> {
    let files = Files {
        nodes: nodes.clone(),
        waiting: Arc::default(),
        bound: Arc::default(),
        last_handle: Arc::default(),
    };
    run_session(dir, files.clone())?;
    let bound = Arc::clone(&files.bound);
    nodes
        .tsgs
        .machine
        .hold_tsgs_while(Box::new(move |tsg| lock(&bound).values().any(|id| *id == tsg)));
    nodes.sched.set_waker(Arc::new(move || files.wake()));
    Ok(())
}

pub(super) fn run_session(dir: &Path, files: impl Filesystem) -> io::Result<()> {
    let mut config = Config::default();
    config.mount_options = vec![MountOption::FSName("gpuprio-emulator".into())];
    config.acl = if geteuid().is_root() { SessionACL::All } else { SessionACL::Owner };
    let session = Session::new(files, dir, &config)?;
    // The session ends, with or without an error, when the mount is detached.
    sys::spawn_hardware("gpu-device", move || drop(session.run()))
}

/// Detaches `dir` even if files in it are open. Does nothing if it is no mount.
pub fn unmount(dir: &Path) {
    if umount2(dir, MntFlags::MNT_DETACH | MntFlags::UMOUNT_NOFOLLOW) == Err(nix::Error::EPERM) {
        let run = |helper| {
            Command::new(helper).args(["-u", "-z"]).arg(dir).stderr(Stdio::null()).status()
        };
        let _ = run("fusermount3").or_else(|_| run("fusermount"));
    }
}

pub(super) fn attributes(ino: INodeNo) -> FileAttr {
    let is_dir = ino == INodeNo::ROOT;
    FileAttr {
        ino,
        size: 0,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: if is_dir { FileType::Directory } else { FileType::RegularFile },
        perm: if is_dir { 0o555 } else { 0o666 },
        nlink: 1,
        uid: geteuid().as_raw(),
        gid: getegid().as_raw(),
        rdev: 0,
        flags: 0,
        blksize: 0,
    }
}

impl Files {
    fn present(&self) -> &'static [(INodeNo, &'static str)] {
        if self.nodes.power.has_had_power() { &FILES } else { &FILES[..1] }
    }

    fn wake(&self) {
        let mut waiting = lock(&self.waiting);
        if !waiting.reads.is_empty()
            && let Some(event) = self.nodes.sched.take_event()
        {
            waiting.reads.remove(0).data(bytemuck::bytes_of(&event));
        }
        // This fails only if the file has been closed since.
        let _ = waiting.poll.clone().map(PollNotifier::notify);
    }
}

impl Filesystem for Files {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.present().iter().find(|(_, file)| name == *file) {
            Some((ino, _)) => reply.entry(&FOREVER, &attributes(*ino), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&FOREVER, &attributes(ino));
    }

    /// A shell's `>` truncates the file that it opens.
    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        reply.attr(&FOREVER, &attributes(ino));
    }

    fn readdir(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        for (next, (ino, name)) in (1..).zip(self.present().iter().copied()).skip(offset as usize) {
            if reply.add(ino, next, FileType::RegularFile, name) {
                break;
            }
        }
        reply.ok();
    }

    fn open(&self, _: &Request, ino: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        if ino != SCHED {
            let handle = FileHandle(self.last_handle.fetch_add(1, Ordering::Relaxed) + 1);
            return reply.opened(handle, FopenFlags::FOPEN_DIRECT_IO);
        }
        match self.nodes.sched.open() {
            Ok(()) => reply
                .opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_NONSEEKABLE),
            Err(error) => reply.error(Errno::from_i32(error as i32)),
        }
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        if ino == SCHED {
            self.nodes.sched.release();
        }
        lock(&self.bound).remove(&handle.0);
        reply.ok();
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match ino {
            TSG | CHANNEL => _ = lock(&self.bound).insert(handle.0, offset as u32),
            POWER if self.nodes.power.write(data).is_ok() => {}
            _ => return reply.error(Errno::EINVAL),
        }
        reply.written(data.len() as u32);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        if ino != SCHED || (size as usize) < size_of::<SchedEvent>() {
            return reply.error(Errno::EINVAL);
        }
        let mut waiting = lock(&self.waiting);
        match self.nodes.sched.take_event() {
            Some(event) => reply.data(bytemuck::bytes_of(&event)),
            None if flags.0 & libc::O_NONBLOCK != 0 => reply.error(Errno::EAGAIN),
            None => waiting.reads.push(reply),
        }
    }

    fn poll(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        notifier: PollNotifier,
        _: PollEvents,
        _: PollFlags,
        reply: ReplyPoll,
    ) {
        if ino != SCHED {
            return reply.poll(PollEvents::empty());
        }
        lock(&self.waiting).poll = Some(notifier);
        let readable = PollEvents::POLLIN | PollEvents::POLLRDNORM;
        reply.poll(if self.nodes.sched.is_readable() { readable } else { PollEvents::empty() });
    }

    fn ioctl(
        &self,
        from: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: IoctlFlags,
        request: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let tsg = lock(&self.bound).get(&handle.0).copied();
        let answer = match ino {
            SCHED => self.nodes.sched.ioctl(Caller(from.pid() as i32), request, input),
            TSG => Answer::plain(self.nodes.tsgs.ioctl(tsg, request)),
            CHANNEL => self.nodes.tsgs.channel_ioctl(tsg, request),
            _ => return reply.error(Errno::ENOTTY),
        };
        answer.send(reply);
    }
}

impl Answer {
    /// An error passed as the result, unlike a failed reply, keeps the output.
    pub(super) fn send(self, reply: ReplyIoctl) {
        reply.ioctl(self.result.map_or_else(|error| -(error as i32), |()| 0), &self.output);
    }
}
