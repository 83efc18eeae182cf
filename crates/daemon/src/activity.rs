//! Where the engine reads whether a process is busy: a page and its doorbell.

use crate::sys::MappedPage;
use crate::workers::DroppedByWorker;
use gpuprio_core::{GpuSet, SLOTS, Uuid};
use gpuprio_shared::{Activity, PAGE_SIZE, Page, SlotState};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::stat::fstat;
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

/// What the file of a page may hold, in blocks of 512 bytes: room for one huge page.
const MAX_BLOCKS: i64 = 8192;

/// Why the descriptors of a join are refused.
#[derive(Debug, thiserror::Error)]
pub enum BadDescriptors {
    #[error("a join needs two descriptors")]
    Count,
    #[error("the page must be a memfd of {PAGE_SIZE} bytes, sealed against shrinking")]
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
    /// How many GPUs its writer was told of.
    gpu_count: u16,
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
    /// A source for the poller to write, which is told of no GPUs.
    pub fn own() -> nix::Result<Self> {
        let doorbell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?.into();
        Ok(Self { memory: Memory::Own(Box::default()), doorbell, gpu_count: 0 })
    }

    /// Takes what a client sent, if nothing that it does later can hurt us. It is told
    /// the `gpus`. May block.
    pub fn from_client(descriptors: &[OwnedFd], gpus: &[Uuid]) -> Result<Self, BadDescriptors> {
        let [memfd, doorbell] = descriptors else { return Err(BadDescriptors::Count) };
        if !is_safe_page(memfd) {
            return Err(BadDescriptors::Page);
        }
        if !is_eventfd(doorbell) {
            return Err(BadDescriptors::Doorbell);
        }
        let page = MappedPage::new(memfd).map_err(BadDescriptors::Mapping)?;
        page.get().terms.set_gpus(gpus);
        // From now on no hole can be punched, so the engine takes no fault on it.
        let seals = SealFlag::F_SEAL_FUTURE_WRITE | SealFlag::F_SEAL_GROW;
        fcntl(memfd, FcntlArg::F_ADD_SEALS(seals)).map_err(BadDescriptors::Seals)?;
        let doorbell = doorbell.try_clone().map_err(BadDescriptors::NoRoom)?;
        let memory = Memory::Shared(DroppedByWorker::new(page));
        Ok(Self { memory, doorbell, gpu_count: gpus.len() as u16 })
    }

    pub fn page(&self) -> &Page {
        match &self.memory {
            Memory::Shared(page) => page.get(),
            Memory::Own(page) => page,
        }
    }

    /// The GPUs that it says that it uses.
    pub fn gpus(&self) -> GpuSet {
        self.page().work.used_gpus(self.gpu_count)
    }

    pub fn slots(&self) -> [Option<SlotState>; SLOTS] {
        self.page().work.slots(self.gpu_count)
    }

    pub fn marks_jobs(&self) -> bool {
        self.page().jobs.count() != 0
    }

    pub fn is_busy_on(&self, gpu: usize) -> bool {
        self.slots().iter().flatten().any(|it| it.activity == Activity::Busy && it.gpus.has(gpu))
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
