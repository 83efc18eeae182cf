//! The process that is the emulated GPU, and starts the daemon and the command.

use super::{Root, descendants};
use crate::libraries::prepended;
use crate::{Error, Result, daemon};
use gpuprio_api::Client;
use gpuprio_core::{DEVICE_DIR_VARIABLE, SOCKET_VARIABLE};
use gpuprio_emulator::{Emulator, Options};
use gpuprio_linux::{Scheduling, ThreadId};
use gpuprio_observe::recorder::EMULATOR_PROCESS;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid, waitpid};
use nix::unistd::{Pid, getpgid, getppid};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

/// Under `LD_AUDIT`, glibc lays out the static thread-local storage before it knows the
/// program's libraries. This leaves room for those of allocators such as jemalloc.
const THREAD_LOCAL_ROOM: &str = "glibc.rtld.optional_static_tls=4096";

/// Which daemon an emulation starts.
#[derive(Debug)]
pub enum Daemon {
    /// None. The command may start one itself.
    Absent,
    /// One with the default settings and no rules.
    WithoutRules,
    /// One with the policy in this file.
    WithPolicy(PathBuf),
}

/// What to emulate, and what to run on it.
#[derive(Debug)]
pub struct Emulation {
    /// The GPU and its driver.
    pub gpu: Options,
    /// The file to create for the GPU's record.
    pub record: Option<PathBuf>,
    /// What schedules the GPU.
    pub daemon: Daemon,
    /// The command's program.
    pub program: OsString,
    /// Its arguments.
    pub arguments: Vec<OsString>,
}

/// Makes this process the supervisor of the emulation in `root`, until the command
/// has ended. `on_note` hears what this machine does not allow the emulator.
pub fn supervise(root: &Path, emulation: Emulation, on_note: impl Fn(&str)) -> Result<ExitStatus> {
    if !Root::is_one(root) {
        return Err(Error::NoEmulation(root.into()));
    }
    let _ = nix::sys::prctl::set_name(EMULATOR_PROCESS);
    descendants::adopt_orphans()?;
    gpuprio_linux::descriptors::reserve();
    let root = Root::adopt(root)?;
    let mut gpu = emulation.gpu;
    if let Some(path) = emulation.record {
        gpu.record = Some(File::create(&path).map_err(|cause| Error::CreateRecord(path, cause))?);
    }
    let emulator = Emulator::start(root.path(), gpu)?;
    for note in emulator.notes() {
        on_note(note);
    }
    let inside = Environment { root: &root, devices: emulator.device_dir() };
    let status = inside.run(&emulation.daemon, &emulation.program, &emulation.arguments);
    descendants::kill_all();
    let stopped = emulator.stop();
    drop(root);
    stopped?;
    status
}

/// Where the programs of an emulation find its GPU, its daemon and `gpuprio` itself.
struct Environment<'a> {
    root: &'a Root,
    devices: &'a Path,
}

impl Environment<'_> {
    fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.env(SOCKET_VARIABLE, self.root.socket()).env(DEVICE_DIR_VARIABLE, self.devices);
        command.env("LD_LIBRARY_PATH", prepended("LD_LIBRARY_PATH", self.root.lib()));
        command.env("LD_AUDIT", prepended("LD_AUDIT", self.root.audit_module()));
        command.env("GLIBC_TUNABLES", prepended("GLIBC_TUNABLES", THREAD_LOCAL_ROOM));
        let mut path = prepended("PATH", self.root.bin());
        if path == self.root.bin() {
            path.push(":/usr/local/bin:/usr/bin:/bin");
        }
        command.env("PATH", path);
        command
    }

    fn start_daemon(&self, policy: &Path) -> Result<()> {
        let mut command = self.command(self.root.bin().join("gpupriod"));
        command.arg("--config").arg(policy);
        command.env("GPUPRIO_LOG", std::env::var_os("GPUPRIO_LOG").unwrap_or("warn".into()));
        command.env_remove("LD_PRELOAD").env_remove("LD_AUDIT");
        command.stdin(Stdio::null()).stdout(Stdio::null());
        let mut child = command.spawn().map_err(Error::SpawnDaemon)?;
        daemon::await_start(&Client::new(self.root.socket()), &mut child)
    }

    fn run(&self, daemon: &Daemon, program: &OsStr, arguments: &[OsString]) -> Result<ExitStatus> {
        let job = getpgid(Some(getppid()))?;
        let lifeline = self.root.follow_lifeline()?;
        match daemon {
            Daemon::Absent => {}
            Daemon::WithoutRules => self.start_daemon(&self.root.empty_policy())?,
            Daemon::WithPolicy(policy) => self.start_daemon(policy)?,
        }
        let child = self.command(program).args(arguments).process_group(job.as_raw()).spawn();
        let child = child.map_err(|cause| Error::SpawnCommand(program.into(), cause))?;
        let pid = Pid::from_raw(child.id() as i32);
        std::thread::spawn(move || forward_signals(lifeline, pid));
        wait_among_orphans(child)
    }
}

/// Orphans end up here too, and are not left as zombies.
fn wait_among_orphans(mut child: Child) -> Result<ExitStatus> {
    let pid = Pid::from_raw(child.id() as i32);
    while let Ok(end) = waitid(Id::All, WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT)
        && let Some(ended) = end.pid()
        && ended != pid
    {
        let _ = waitpid(ended, None);
    }
    Ok(child.wait()?)
}

fn forward_signals(mut lifeline: File, command: Pid) {
    // The command may be spinning at a real-time priority.
    let _ = Scheduling::fifo(99).apply(ThreadId::CALLER);
    let mut number = [0];
    while lifeline.read_exact(&mut number).is_ok() {
        let _ = kill(command, Signal::try_from(i32::from(number[0])).ok());
    }
    let _ = kill(command, Signal::SIGKILL);
}
