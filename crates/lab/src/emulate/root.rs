//! The folder of one emulation.

use crate::folder::{self, is_open_to_all, set_mode};
use crate::libraries::{
    AUDIT_BYTES, EMULATED_CUDA_BYTES, INTERPOSER, INTERPOSER_BYTES, STAND_INS, TOOLKIT,
    TOOLKIT_BYTES,
};
use crate::{Error, Result};
use gpuprio_linux::UserId;
use nix::sys::stat::Mode;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

const PREFIX: &str = "gpuprio-emu-";
/// A FIFO that the waiting process holds open. It carries signals to forward.
const LIFELINE: &str = "lifeline";
/// The stand-ins that a program can also open without naming a version. The others only
/// load, so a program that can do without one had better not find it.
const UNVERSIONED: [(&str, u32); 4] =
    [("libcudart.so", 13), ("libcublas.so", 13), ("libcublasLt.so", 13), ("libcudnn.so", 9)];

/// The folder of one emulation. Dropping this removes it.
pub struct Root {
    path: PathBuf,
    /// Shows that the emulation lives.
    _lock: File,
}

/// Removes what is left of emulations whose every process was killed at once.
fn sweep(base: &Path) {
    for entry in base.read_dir().into_iter().flatten().flatten() {
        let path = entry.path();
        let is_ours = |file: fs::Metadata| file.is_dir() && UserId(file.uid()) == UserId::current();
        if Root::is_one(&path)
            && entry.metadata().is_ok_and(is_ours)
            && let Ok(lock) = File::open(&path)
            && lock.try_lock().is_ok()
        {
            drop(Root { path, _lock: lock });
        }
    }
}

impl Root {
    /// A new one, with the libraries and programs that an emulation needs.
    pub fn create() -> Result<Self> {
        let root = Self::adopt(&folder::temporary(PREFIX)?.keep())?;
        if let Some(base) = root.path.parent() {
            sweep(base);
        }
        root.fill().map_err(|cause| Error::Fill(root.path.clone(), cause))?;
        Ok(root)
    }

    pub(super) fn is_one(path: &Path) -> bool {
        let is_named =
            path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(PREFIX));
        // One without a lifeline may be about to take its lock.
        is_named && path.join(LIFELINE).exists()
    }

    pub(super) fn adopt(path: &Path) -> io::Result<Self> {
        let lock = File::open(path)?;
        lock.lock_shared()?;
        Ok(Self { path: path.into(), _lock: lock })
    }

    fn fill(&self) -> io::Result<()> {
        nix::unistd::mkfifo(&self.path.join(LIFELINE), Mode::S_IRUSR | Mode::S_IWUSR)?;
        let bin = self.bin();
        let lib = self.lib();
        let stand_ins = self.stand_ins();
        for folder in [&bin, &lib, &stand_ins] {
            fs::create_dir(folder)?;
            set_mode(folder, 0o755)?;
        }
        let files = [
            (lib.join(INTERPOSER), INTERPOSER_BYTES),
            (lib.join("libcuda.so.1"), EMULATED_CUDA_BYTES),
            (lib.join(TOOLKIT), TOOLKIT_BYTES),
            (self.audit_module(), AUDIT_BYTES),
            (self.empty_policy(), &[]),
        ];
        let for_nvidias = STAND_INS.iter().map(|(name, bytes)| (stand_ins.join(name), *bytes));
        for (path, bytes) in files.into_iter().chain(for_nvidias) {
            fs::write(&path, bytes)?;
            set_mode(&path, 0o644)?;
        }
        symlink("libcuda.so.1", lib.join("libcuda.so"))?;
        for (name, newest) in UNVERSIONED {
            symlink(format!("{name}.{newest}"), stand_ins.join(name))?;
        }
        let exe = std::env::current_exe()?;
        let gpuprio = bin.join("gpuprio");
        if UserId::current().is_root() && !is_open_to_all(&exe) {
            fs::copy(exe, &gpuprio)?;
            set_mode(&gpuprio, 0o755)?;
        } else {
            symlink(exe, gpuprio)?;
        }
        symlink("gpuprio", bin.join("gpupriod"))
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn bin(&self) -> PathBuf {
        self.path.join("bin")
    }

    pub(super) fn lib(&self) -> PathBuf {
        self.path.join("lib")
    }

    fn stand_ins(&self) -> PathBuf {
        self.path.join("stand-ins")
    }

    /// It leads the loader to the stand-ins beside it.
    pub(super) fn audit_module(&self) -> PathBuf {
        self.stand_ins().join("audit.so")
    }

    pub(super) fn socket(&self) -> PathBuf {
        self.path.join("gpuprio.sock")
    }

    pub(super) fn empty_policy(&self) -> PathBuf {
        self.path.join("gpuprio.toml")
    }

    /// The waiting process's end.
    pub(super) fn lifeline(&self) -> io::Result<File> {
        File::options().read(true).write(true).open(self.path.join(LIFELINE))
    }

    /// The supervisor's end, which reads as empty once the other is closed.
    pub(super) fn follow_lifeline(&self) -> io::Result<File> {
        let file = File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(self.path.join(LIFELINE))?;
        nix::fcntl::fcntl(&file, nix::fcntl::FcntlArg::F_SETFL(nix::fcntl::OFlag::empty()))?;
        Ok(file)
    }
}

impl Drop for Root {
    fn drop(&mut self) {
        if self.path.exists() {
            gpuprio_emulator::unmount(&self.path);
            let _ = fs::remove_dir_all(&self.path);
        }
    }
}
