//! The module's nodes in a FUSE mount.

use super::{Call, Caller, FileId, Module, Node};
use crate::device::fuse::{FOREVER, attributes, run_session};
use fuser::{
    Errno, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, IoctlFlags,
    LockOwner, OpenFlags, ReplyAttr, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyOpen,
    Request,
};
use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

const FIRST_INODE: u64 = 2;

struct Files {
    module: Arc<Module>,
    nodes: Vec<Node>,
    last_file: AtomicU64,
}

pub fn mount(dir: &Path, module: &Arc<Module>) -> io::Result<()> {
    let nodes = module.nodes();
    run_session(dir, Files { module: Arc::clone(module), nodes, last_file: 0.into() })
}

impl Files {
    fn entries(&self) -> impl Iterator<Item = (INodeNo, Node)> {
        (FIRST_INODE..).map(INodeNo).zip(self.nodes.iter().copied())
    }
}

impl Filesystem for Files {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.entries().find(|(_, node)| *name == *node.name()) {
            Some((inode, _)) => reply.entry(&FOREVER, &attributes(inode), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&FOREVER, &attributes(inode));
    }

    fn readdir(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        for (next, (inode, node)) in (1..).zip(self.entries()).skip(offset as usize) {
            if reply.add(inode, next, FileType::RegularFile, node.name()) {
                break;
            }
        }
        reply.ok();
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let file = self.last_file.fetch_add(1, Ordering::Relaxed) + 1;
        reply.opened(FileHandle(file), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        file: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.module.release(FileId(file.0));
        reply.ok();
    }

    fn ioctl(
        &self,
        from: &Request,
        inode: INodeNo,
        file: FileHandle,
        _: IoctlFlags,
        request: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let Some((_, node)) = self.entries().find(|(other, _)| *other == inode) else {
            return reply.error(Errno::ENOTTY);
        };
        let caller = Caller(from.pid() as i32);
        let call = Call { node, file: FileId(file.0), caller, request, input: input.into() };
        self.module.ioctl(call, |answer| answer.send(reply));
    }
}
