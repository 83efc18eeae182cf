//! Where the engine reads whether a process is busy: a page and its doorbell.

use crate::sys::{self, MappedPage};
use crate::workers::DroppedByWorker;
use gpuprio_policy::Time;
use gpuprio_protocol::{Annex, Gate, Journal, MAX_GPUS, PAGE_SIZE, Page, Uuid};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::stat::fstat;
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;

/// What the file of a page may hold, in blocks of 512 bytes: room for one huge page.
const MAX_BLOCKS: i64 = 8192;

/// Why the descriptors of a join are refused.
#[derive(Debug, thiserror::Error)]
pub enum BadDescriptors {
    #[error("a join needs two descriptors")]
    Count,
    #[error("the page must be a memfd of 4096 bytes, sealed against shrinking")]
    Page,
    #[error("the doorbell must be an eventfd")]
    Doorbell,
    #[error("the page cannot be mapped")]
    Mapping(#[source] nix::Error),
    #[error("the page must allow more seals")]
    Seals(#[source] nix::Error),
    #[error("the doorbell cannot be kept: {0}")]
    NoRoom(io::Error),
}

enum Memory {
    /// Unmapping it may free the client's file.
    Shared(DroppedByWorker<MappedPage>),
    Own(Box<Page>),
}

pub struct ActivitySource {
    memory: Memory,
    /// Never read: the engine waits for its edges, so a client cannot block it.
    doorbell: OwnedFd,
    /// What each of several GPUs wants of a client that has only one gate.
    wanted_gates: [AtomicU8; MAX_GPUS],
}

fn is_safe_page(memfd: &OwnedFd) -> bool {
    let seals = fcntl(memfd, FcntlArg::F_GET_SEALS).map(SealFlag::from_bits_truncate);
    seals.is_ok_and(|seals| seals.contains(SealFlag::F_SEAL_SHRINK))
        && fstatfs(memfd).is_ok_and(|system| system.filesystem_type() == TMPFS_MAGIC)
        && fstat(memfd)
            .is_ok_and(|file| file.st_size == PAGE_SIZE as i64 && file.st_blocks <= MAX_BLOCKS)
}

fn is_eventfd(file: &OwnedFd) -> bool {
    let target = gpuprio_linux::descriptors::target(file);
    target.is_ok_and(|target| target == Path::new("anon_inode:[eventfd]"))
}

impl ActivitySource {
    /// A source for the poller to write.
    pub fn own() -> nix::Result<Self> {
        let doorbell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?.into();
        Ok(Self { memory: Memory::Own(Box::default()), doorbell, wanted_gates: Default::default() })
    }

    /// Takes what a client sent, if nothing that it does later can hurt us. It is told
    /// the `gpus`, if there are several. May block.
    pub fn from_client(descriptors: &[OwnedFd], gpus: &[Uuid]) -> Result<Self, BadDescriptors> {
        let [memfd, doorbell] = descriptors else { return Err(BadDescriptors::Count) };
        if !is_safe_page(memfd) {
            return Err(BadDescriptors::Page);
        }
        if !is_eventfd(doorbell) {
            return Err(BadDescriptors::Doorbell);
        }
        let mut page = MappedPage::new(memfd).map_err(BadDescriptors::Mapping)?;
        if page.get().wants_annex() {
            page = MappedPage::with_annex(memfd).map_err(BadDescriptors::Mapping)?;
            page.annex().inspect(|annex| annex.set_gpus(gpus));
            page.get().confirm_annex();
        }
        // From now on no hole can be punched, so the engine takes no fault on it.
        let seals = SealFlag::F_SEAL_FUTURE_WRITE | SealFlag::F_SEAL_GROW;
        fcntl(memfd, FcntlArg::F_ADD_SEALS(seals)).map_err(BadDescriptors::Seals)?;
        let doorbell = doorbell.try_clone().map_err(BadDescriptors::NoRoom)?;
        let memory = Memory::Shared(DroppedByWorker::new(page));
        Ok(Self { memory, doorbell, wanted_gates: Default::default() })
    }

    pub fn page(&self) -> &Page {
        match &self.memory {
            Memory::Shared(page) => page.get(),
            Memory::Own(page) => page,
        }
    }

    /// `None` unless it comes from an interposer that tells threads apart.
    pub fn annex(&self) -> Option<&Annex> {
        match &self.memory {
            Memory::Shared(page) => page.annex(),
            Memory::Own(_) => None,
        }
    }

    /// The same.
    pub fn journal(&self) -> Option<&Journal> {
        match &self.memory {
            Memory::Shared(page) => page.journal(),
            Memory::Own(_) => None,
        }
    }

    /// Whether it says that it uses this one of several GPUs, or cannot say.
    pub fn may_use(&self, gpu: Option<usize>) -> bool {
        gpu.zip(self.annex()).is_none_or(|(gpu, annex)| annex.own_gpus() & 1 << gpu != 0)
    }

    fn strictest_gate(&self) -> Gate {
        let is_wanted =
            |gate: &Gate| self.wanted_gates.iter().any(|it| it.load(SeqCst) == *gate as u8);
        [Gate::Closed, Gate::Narrow].into_iter().find(is_wanted).unwrap_or(Gate::Open)
    }

    /// `gpu` is `None` if there is only one.
    pub fn set_gate(&self, gpu: Option<usize>, gate: Gate, lease_end: Time) {
        let page = self.page();
        let Some(gpu) = gpu else { return page.set_gate(gate, lease_end) };
        if self.annex().is_some() {
            return page.set_gpu_gate(gpu, gate, lease_end);
        }
        self.wanted_gates[gpu].store(gate as u8, SeqCst);
        // Another engine may do the same meanwhile.
        let mut written = None;
        while written != Some(self.strictest_gate()) {
            let strictest = *written.insert(self.strictest_gate());
            page.set_gate(strictest, lease_end.max(page.lease_end()));
        }
    }

    pub fn wake_from_gate(&self, gpu: Option<usize>) {
        let page = self.page();
        let has_own_gates = gpu.is_some() && self.annex().is_some();
        sys::futex_wake_all(if has_own_gates { page.gpu_gate_futex() } else { page.gate_futex() });
    }

    pub fn doorbell(&self) -> BorrowedFd<'_> {
        self.doorbell.as_fd()
    }
}

/// A source is equal only to itself.
impl PartialEq for ActivitySource {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}
