//! A file on FUSE that can be opened and mapped. Whoever reads it, closes it or
//! asks for its attributes hangs, and no signal helps.

use super::{Lab, PATIENCE, await_that};
use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Filesystem, Generation, INodeNo, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, Request, Session, SessionACL,
};
use nix::mount::{MntFlags, umount2};
use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, UNIX_EPOCH};

const NAME: &str = "file";
const FILE: INodeNo = INodeNo(2);
/// Longer than a test waits for anything, so that none passes because the hang has ended.
const LONGEST_HANG: Duration = PATIENCE.saturating_add(Duration::from_secs(10));

/// Keeps the replies that it never sends.
#[derive(Clone, Default)]
struct Server(Arc<Mutex<Vec<Box<dyn Send>>>>);

fn attributes(ino: INodeNo) -> FileAttr {
    FileAttr {
        ino,
        size: 4096,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: if ino == FILE { FileType::RegularFile } else { FileType::Directory },
        perm: 0o777,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        flags: 0,
        blksize: 0,
    }
}

impl Server {
    fn withhold(&self, reply: impl Send + 'static) {
        self.0.lock().unwrap().push(Box::new(reply));
    }
}

impl Filesystem for Server {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == NAME {
            reply.entry(&Duration::ZERO, &attributes(FILE), Generation(0));
        } else {
            reply.error(Errno::ENOENT);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        if ino == FILE {
            self.withhold(reply);
        } else {
            reply.attr(&Duration::ZERO, &attributes(ino));
        }
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        _: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.withhold(reply);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.withhold(reply);
    }
}

/// Dropping it ends every hang. It must be dropped before the programs that use the
/// file, which cannot end until then. The test itself must never open the file.
pub struct HangingFile {
    folder: PathBuf,
    server: Server,
    end: Sender<()>,
    aborter: Option<JoinHandle<()>>,
}

impl HangingFile {
    pub fn mount(lab: &Lab) -> Self {
        let folder = lab.room.new_folder("hanging");
        let server = Server::default();
        let mut config = Config::default();
        config.acl = SessionACL::All;
        let session = Session::new(server.clone(), &folder, &config).unwrap();
        std::thread::spawn(move || session.run());

        let (end, ended) = mpsc::channel();
        let mount_point = folder.clone();
        let aborter = std::thread::spawn(move || {
            let _ = ended.recv_timeout(LONGEST_HANG);
            // Forcing it aborts the connection.
            umount2(&mount_point, MntFlags::MNT_FORCE | MntFlags::MNT_DETACH).unwrap();
        });
        Self { folder, server, end, aborter: Some(aborter) }
    }

    pub fn path(&self) -> String {
        self.folder.join(NAME).display().to_string()
    }

    #[track_caller]
    pub fn await_hang(&self) {
        await_that("somebody hangs on the file", || !self.server.0.lock().unwrap().is_empty());
    }
}

impl Drop for HangingFile {
    fn drop(&mut self) {
        let _ = self.end.send(());
        let _ = self.aborter.take().unwrap().join();
    }
}
