//! Why something could not be run or measured.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;

/// The result of running or measuring something.
pub type Result<T> = std::result::Result<T, Error>;

/// A failure, with its cause.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A request to the daemon failed.
    #[error(transparent)]
    Client(#[from] gpuprio_api::Error),
    /// Our own daemon found fault with its policy or its socket, and has said why itself.
    #[error("the daemon did not start")]
    DaemonRejectedInput,
    /// Our own daemon ended for another reason, or never answered.
    #[error("the daemon did not start")]
    DaemonFailed,
    /// The task of this name has ended early, and has said why itself.
    #[error("the task {0}: it ended early")]
    TaskEnded(String),
    /// A task's input ended before it knew what to do.
    #[error("no orders")]
    NoOrders,
    /// A task could not answer.
    #[error("cannot write the output")]
    Answer(#[source] io::Error),
    /// A line to or from a task is not the JSON that it should be.
    #[error(transparent)]
    Message(#[from] serde_json::Error),
    /// CUDA's driver is missing.
    #[error("cannot load libcuda.so.1")]
    NoCuda(#[source] libloading::Error),
    /// CUDA's driver lacks a function.
    #[error(transparent)]
    NoCudaFunction(libloading::Error),
    /// A call of CUDA's driver failed.
    #[error("{function} failed with CUDA error {code}")]
    Cuda {
        /// Its name.
        function: &'static str,
        /// Its `CUresult`.
        code: u32,
    },
    /// This call of CUDA's driver has succeeded, and has spoilt a capture.
    #[error("{0} has spoilt the capture")]
    SpoiltCapture(&'static str),
    /// There is no file to preload.
    #[error(
        "libgpuprio.so is not installed, and no cache folder can take a copy; set XDG_CACHE_HOME"
    )]
    NoInterposer,
    /// There is no place for an emulation, or for a daemon of our own.
    #[error("no temporary folder is writable and allows programs; set TMPDIR")]
    NoTemporaryFolder,
    /// A supervisor was given a folder that is no [`Root`](crate::emulate::Root).
    #[error("{0:?} is no emulation's folder")]
    NoEmulation(PathBuf),
    /// An emulation's files could not be put into this folder.
    #[error("cannot fill {0:?}")]
    Fill(PathBuf, #[source] io::Error),
    /// The file for the emulator's record could not be made.
    #[error("cannot create {0:?}")]
    CreateRecord(PathBuf, #[source] io::Error),
    /// The supervisor's process could not be started.
    #[error("cannot start the emulator")]
    SpawnEmulator(#[source] io::Error),
    /// The daemon's process could not be started.
    #[error("cannot start the daemon")]
    SpawnDaemon(#[source] io::Error),
    /// This program could not be started in the emulation.
    #[error("cannot run {0:?}")]
    SpawnCommand(OsString, #[source] io::Error),
    /// The emulated GPU could not start, or finish its record.
    #[error(transparent)]
    Emulator(#[from] gpuprio_emulator::Error),
    /// The analysis does not take the demo's tasks.
    #[error(transparent)]
    Analysis(#[from] gpuprio_analysis::Invalid),
    /// No policy gives the tasks their priorities.
    #[error(transparent)]
    Rules(#[from] gpuprio_taskset::rules::EmitError),
    /// A task set is not valid.
    #[error(transparent)]
    TaskSet(#[from] gpuprio_config::document::Problem),
    /// The tasks have more CPU priorities than Linux.
    #[error("the tasks have over {0} different CPU priorities")]
    TooManyPriorities(usize),
    /// The daemon that is there has a policy of its own.
    #[error(
        "threads, budgets, leads and exemptions need a policy of their own: stop the running \
         daemon, or pass --load to run under its policy"
    )]
    NeedsOwnPolicy,
    /// Any other failure of a file or a process.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// Any other failure of a system call.
    #[error(transparent)]
    System(#[from] nix::Error),
}
