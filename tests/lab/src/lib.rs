//! An emulation that a test drives from outside.

#![allow(missing_docs, reason = "most helpers say all in their names")]

mod build;
mod cgroups;
mod halt;
mod hanging;
mod hostile;
mod jobs;
mod load;
mod losses;
mod obstacles;
mod open_module;
mod profile;
mod program;
mod protection;
mod record;
mod room;
pub mod ros;
mod stalls;
mod team;
mod threads;
mod time;
mod trace;
mod wrappers;

pub use build::{binary, compile, cudart_flags, nvcc, repository, test_tool};
pub use cgroups::{Cgroups, Cpuset, Hierarchy};
pub use halt::{Halt, Halter};
pub use hanging::HangingFile;
pub use hostile::{JOIN, STATUS};
pub use jobs::*;
pub use losses::losses_in;
pub use open_module::{NVIDIA, gpu_uuid};
pub use profile::{DEMO, profile_of_the_demo};
pub use program::{Program, finish, succeed};
pub use record::Update;
pub use room::Room;
pub use stalls::StallWatch;
pub use team::{team_rule, thread_rule};
pub use threads::{Placement, cores_of};
pub use time::{PATIENCE, await_that, eventually, now, pause};
pub use trace::{Traced, finish_trace, slices, start_trace};
pub use wrappers::{
    NOBODY, as_nobody, as_user, behind, under_fifo, without_capabilities, without_fuse,
};

use gpuprio_api::status::{Process, State, Status};
use nix::sys::signal::Signal;
use nix::sys::socket::{getsockopt, sockopt};
use record::Record;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::BufReader;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

/// The emulated drivers, which lead to `nvgpu`, `nvgpu-stock` and `gate`.
pub const DRIVERS: [&str; 3] = ["patched", "stock", "generic"];
/// The same with the one that leads to `nvidia`.
pub const ALL_DRIVERS: [&str; 4] = ["patched", "stock", "open", "generic"];
/// Those whose backends stop a running kernel.
pub const PREEMPTING_DRIVERS: [&str; 3] = ["patched", "stock", "open"];
/// A kernel of this many milliseconds outlasts the test.
pub const ENDLESS: u32 = 600_000;
/// Settings under which a holder may park the others for as long as it likes. Tests run
/// on the default policy, unless the limit is their subject or they must hold for longer.
pub const NO_LIMIT: &str = "[daemon]\nrt_runtime = '1s'\n";
/// For tests that count segments: a launch that loses its CPU must not split its segment.
pub const LONG_LINGER: &str = "[daemon]\nlinger = '100ms'\n";

/// What an emulation sets for its command.
const VARIABLES: [&str; 6] = [
    "GPUPRIO_SOCKET",
    "GPUPRIO_DEVICE_DIR",
    "PATH",
    "LD_LIBRARY_PATH",
    "LD_AUDIT",
    "GLIBC_TUNABLES",
];

/// A number that the environment may override.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// The text of one rule of a policy.
pub fn rule(name: &str, matching: &str, rest: &str) -> String {
    format!("[[rule]]\nname = '{name}'\nmatch = {{ {matching} }}\n{rest}\n")
}

pub struct Lab {
    pub daemon: Option<Program>,
    emulation: Option<Program>,
    allows_misuse: AtomicBool,
    environment: BTreeMap<String, String>,
    record: Mutex<Record>,
    pub driver: &'static str,
    /// A client is ready only when the daemon has found its channels.
    pub finds_channels: bool,
    pub room: Room,
}

impl Lab {
    /// An emulated GPU without a daemon.
    pub fn bare(driver: &'static str, options: &[&str]) -> Self {
        let room = Room::new();
        let mut command = Command::new(binary("gpuprio"));
        command.args(["emulate", "--no-daemon", "--driver", driver]).args(options);
        command.arg("--record").arg(room.path("record")).env_remove("LD_LIBRARY_PATH");
        let mut emulation =
            Program::spawn(command.args(["--", "sh", "-c", "env; echo; exec cat"])).gently();
        let lines = std::iter::repeat_with(|| emulation.line()).take_while(|line| !line.is_empty());
        let pairs = lines
            .filter_map(|line| line.split_once('=').map(|(k, v)| (k.to_owned(), v.to_owned())));
        let environment = pairs.filter(|(key, _)| VARIABLES.contains(&key.as_str())).collect();
        let record = Mutex::new(Record::open(&room.path("record")));
        let lab = Self {
            daemon: None,
            finds_channels: driver == "open",
            emulation: Some(emulation),
            allows_misuse: AtomicBool::new(false),
            environment,
            record,
            driver,
            room,
        };
        if driver == "open" {
            lab.note_proofs();
        }
        lab
    }

    /// For a test whose own program breaks CUDA's rules on purpose. Any other
    /// test fails if the record has a misuse when the lab is dropped.
    pub fn allow_misuse(&self) {
        self.allows_misuse.store(true, Ordering::Relaxed);
    }

    pub fn new(driver: &'static str, policy: &str) -> Self {
        Self::bare(driver, &[]).serving(policy)
    }

    pub fn serving(mut self, policy: &str) -> Self {
        self.room.write("policy.toml", policy);
        self.start_daemon();
        self
    }

    pub fn daemon_command(&self) -> Command {
        self.daemon_command_for(&self.room.path("policy.toml"))
    }

    pub fn daemon_command_for(&self, policy: &Path) -> Command {
        let mut command = self.command(binary("gpupriod"));
        command.arg("--config").arg(policy).env_remove("LD_AUDIT");
        command
    }

    pub fn start_daemon(&mut self) {
        self.start_daemon_with(&mut self.daemon_command());
    }

    /// Kills the daemon that runs, if any.
    pub fn start_daemon_with(&mut self, command: &mut Command) {
        self.daemon = None;
        self.daemon = Some(Program::spawn(command));
        eventually("the daemon answers", || self.try_status());
    }

    /// Returns when the daemon and its guardian have ended.
    pub fn end_daemon(&mut self, signal: Signal) {
        let mut daemon = self.daemon.take().unwrap();
        // One that has only just started may have no guardian yet.
        let guardian = eventually("it has a guardian", || daemon.children().pop());
        let guardian = procfs::process::Process::new(guardian).unwrap();
        daemon.signal(signal);
        daemon.wait();
        await_that("the guardian ends", || !guardian.is_alive());
    }

    /// It is the one that was started, and it answers.
    #[track_caller]
    pub fn assert_daemon_lives(&self) {
        assert_eq!(self.listener(), Some(self.daemon().pid));
        assert!(self.try_status().is_some(), "the daemon does not answer");
    }

    /// The process that listens on the socket.
    pub fn listener(&self) -> Option<i32> {
        Some(getsockopt(&self.connect().ok()?, sockopt::PeerCredentials).ok()?.pid())
    }

    pub fn container_socket(&self) -> PathBuf {
        self.variable("GPUPRIO_SOCKET").with_extension("sock.containers").join("gpuprio.sock")
    }

    /// Replaces the policy.
    #[track_caller]
    pub fn reload(&self, policy: &str) {
        self.room.write("policy.toml", policy);
        succeed(&mut self.gpuprio("reload"));
    }

    /// From now on, the daemon and its clients meet here.
    pub fn move_socket(&mut self, path: &Path) {
        self.environment.insert("GPUPRIO_SOCKET".into(), path.to_str().unwrap().into());
    }

    pub fn daemon(&self) -> &Program {
        self.daemon.as_ref().unwrap()
    }

    pub fn variable(&self, name: &str) -> &Path {
        Path::new(&self.environment[name])
    }

    /// A command inside the emulation.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.envs(&self.environment).current_dir(self.room.path(""));
        command
    }

    pub fn gpuprio(&self, line: &str) -> Command {
        let mut command = self.command("gpuprio");
        command.args(line.split(' '));
        command
    }

    /// `tests/clients/puppet.c`. With a priority it has the interposer and asks for that.
    pub fn puppet_command(&self, priority: Option<u8>) -> Command {
        let mut command = self.client(
            &compile(self, "puppet", "puppet", &["-lcuda"]),
            priority.map(|_| "libgpuprio.so"),
        );
        command.envs(priority.map(|level| ("GPUPRIO_PRIORITY", level.to_string())));
        command
    }

    /// A copy of the puppet under another name. It asks for no priority.
    pub fn puppet_named(&self, name: &str, is_interposed: bool) -> Command {
        let program = self.room.adopt(compile(self, "puppet", "puppet", &["-lcuda"]), name);
        self.client(&program, is_interposed.then_some("libgpuprio.so"))
    }

    /// Starts a client, and waits until it is ready and the daemon knows it.
    pub fn enrol(&self, command: &mut Command, is_interposed: bool) -> Program {
        let mut client = Program::spawn(command);
        assert_eq!(client.line(), "0");
        if self.daemon.is_some() && (is_interposed || self.driver != "generic") {
            self.await_process(&client, "is known", |process| {
                process.interposed == is_interposed
                    && (process.preemption.is_some() || !self.finds_channels)
            });
        }
        client
    }

    pub fn puppet(&self, priority: u8) -> Program {
        self.enrol(&mut self.puppet_command(Some(priority)), true)
    }

    /// A puppet without the interposer.
    pub fn plain_puppet(&self) -> Program {
        self.enrol(&mut self.puppet_command(None), false)
    }

    /// A best-effort puppet that the backend can park: on `gate` it needs the interposer.
    pub fn background(&self) -> Program {
        self.enrol(&mut self.background_command(), self.driver == "generic")
    }

    pub fn background_command(&self) -> Command {
        self.puppet_command((self.driver == "generic").then_some(0))
    }

    pub fn connect(&self) -> std::io::Result<UnixStream> {
        UnixStream::connect(self.variable("GPUPRIO_SOCKET"))
    }

    pub fn try_status(&self) -> Option<Status> {
        let mut socket = self.connect().ok()?;
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        std::io::Write::write_all(&mut socket, b"gpuprio/1 status\n").ok()?;
        serde_json::from_reader(BufReader::new(socket)).ok()
    }

    pub fn status(&self) -> Status {
        self.try_status().expect("the daemon answers")
    }

    #[track_caller]
    pub fn await_status(&self, what: &str, holds: impl Fn(&Status) -> bool) -> Status {
        let start = Instant::now();
        loop {
            match self.try_status() {
                Some(status) if holds(&status) => return status,
                last => assert!(start.elapsed() < PATIENCE, "the status never {what}: {last:?}"),
            }
            pause(5);
        }
    }

    /// What the status says of the client now.
    pub fn process(&self, client: &Program) -> Option<Process> {
        self.try_status()?.processes.into_iter().find(|process| process.pid == client.pid)
    }

    /// The same, once it is listed.
    #[track_caller]
    pub fn listed(&self, client: &Program) -> Process {
        self.await_process(client, "is listed", |_| true)
    }

    #[track_caller]
    pub fn await_process(
        &self,
        client: &Program,
        what: &str,
        holds: impl Fn(&Process) -> bool,
    ) -> Process {
        let find = || self.process(client).filter(&holds);
        eventually(&format!("on {}, process {} {what}", self.driver, client.pid), find)
    }

    #[track_caller]
    pub fn await_state(&self, client: &Program, state: State) -> Process {
        self.await_process(client, &format!("is {state}"), |process| process.state == state)
    }

    /// Gives the watcher and the daemon ample time to get it wrong.
    #[track_caller]
    pub fn assert_stays(&self, client: &Program, state: State) -> Process {
        self.await_state(client, state);
        pause(40);
        let process = self.listed(client);
        assert_eq!(process.state, state, "on {}", self.driver);
        process
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        self.daemon = None;
        // The record is complete only when the emulation has ended.
        self.emulation = None;
        if !std::thread::panicking() && !self.allows_misuse.load(Ordering::Relaxed) {
            self.assert_no_misuse();
        }
    }
}

/// Stops the daemon, and leaves it without a guardian.
pub fn stop_unguarded(daemon: &Program) {
    daemon.signal(Signal::SIGSTOP);
    for guardian in daemon.children() {
        nix::sys::signal::kill(nix::unistd::Pid::from_raw(guardian), Signal::SIGKILL).unwrap();
    }
}

/// A best-effort process is listed as idle while a launch would still continue its segment.
pub fn outwait_long_linger() {
    pause(100);
}
