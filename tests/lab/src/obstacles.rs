//! What an ordinary user, or a passing shortage, can put in the daemon's way.

use super::{ENDLESS, HangingFile, JOIN, Lab, NOBODY, Program, as_nobody, await_that, succeed};
use nix::sys::signal::Signal;
use procfs::process::{LimitValue, Process};
use std::process::Command;

/// A client on whose file somebody hangs until this is dropped.
pub struct Obstacle {
    pub file: HangingFile,
    pub client: Program,
}

impl Obstacle {
    #[track_caller]
    fn once_it_hangs(file: HangingFile, client: Program) -> Self {
        let obstacle = Self { file, client };
        obstacle.file.await_hang();
        obstacle
    }
}

impl Lab {
    /// Decides a race against the daemon. `work` must be short, or the guardian steps in.
    pub fn while_daemon_is_stopped<T>(&self, work: impl FnOnce() -> T) -> T {
        let daemon = Process::new(self.daemon().pid).unwrap();
        self.daemon().signal(Signal::SIGSTOP);
        await_that("the daemon stops", || daemon.stat().unwrap().state == 'T');
        let result = work();
        self.daemon().signal(Signal::SIGCONT);
        result
    }

    /// During `work`, the daemon can open only `spare` more descriptors.
    pub fn while_daemon_lacks_descriptors<T>(&self, spare: usize, work: impl FnOnce() -> T) -> T {
        let pid = self.daemon().pid;
        let set_limit = |limit: u64| {
            succeed(
                Command::new("prlimit")
                    .args([format!("--pid={pid}"), format!("--nofile={limit}:")]),
            )
        };
        let limits = Process::new(pid).unwrap().limits().unwrap();
        let LimitValue::Value(before) = limits.max_open_files.soft_limit else {
            unreachable!("descriptors are always limited")
        };
        let used = self.daemon().descriptors();
        set_limit((0..).filter(|number| !used.contains(number)).nth(spare).unwrap().into());
        let result = work();
        set_limit(before);
        result
    }

    fn background_of_nobody(&self) -> Command {
        as_nobody(&self.background_command(), "")
    }

    /// A client that has sent, as its page, a file whose close hangs.
    pub fn sender_of_hanging_file(&self) -> Obstacle {
        let mut client = self.hostile(NOBODY);
        let file = HangingFile::mount(self);
        client.obey(&format!("attach 1 {}; attach 1 bell; connect 1; send 1 {JOIN}", file.path()));
        Obstacle::once_it_hangs(file, client)
    }

    /// A hog whose arguments hang from the daemon's first look at it. procfs does not read
    /// arguments that are mapped from a file, so the hog jams all of its memory.
    pub fn hog_with_hanging_arguments(&self) -> Obstacle {
        let mut command = self.background_of_nobody();
        let file = HangingFile::mount(self);
        self.while_daemon_is_stopped(|| {
            let mut client = Program::spawn(&mut command);
            assert_eq!(client.line(), "0");
            client.obey(&format!("launch 0 {ENDLESS}; open :{}", file.path()));
            client.send("jam-memory");
            let obstacle = Obstacle::once_it_hangs(file, client);
            let process = Process::new(obstacle.client.pid).unwrap();
            await_that("its memory is jammed", || process.stat().unwrap().state == 'D');
            obstacle
        })
    }

    /// A hog that hangs inside `exec`, where most of its procfs hangs too.
    pub fn hog_hung_in_exec(&self) -> Obstacle {
        let mut client = self.enrol(&mut self.background_of_nobody(), self.driver == "generic");
        let file = HangingFile::mount(self);
        client.obey(&format!("launch 0 {ENDLESS}; open :{}", file.path()));
        client.send("exec :cat");
        Obstacle::once_it_hangs(file, client)
    }

    /// A hog whose only TSG comes after 19,000 other descriptors.
    pub fn hog_with_many_descriptors(&self) -> Program {
        let mut client = self.enrol(&mut self.background_of_nobody(), self.driver == "generic");
        client.obey(&format!("release; descriptors 0 19000; restart; launch 0 {ENDLESS}"));
        client
    }
}
