//! Where the engine reads whether a process is busy: a page and its doorbell.

use crate::sys::MappedPage;
use gpuprio_protocol::{PAGE_SIZE, Page};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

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
}

enum Memory {
    Shared(MappedPage),
    Own(Box<Page>),
}

pub struct ActivitySource {
    memory: Memory,
    /// Never read: the engine waits for its edges, so a client cannot block it.
    doorbell: OwnedFd,
}

fn is_safe_page(memfd: &File) -> bool {
    let seals = fcntl(memfd, FcntlArg::F_GET_SEALS).map(SealFlag::from_bits_truncate);
    seals.is_ok_and(|seals| seals.contains(SealFlag::F_SEAL_SHRINK))
        && fstatfs(memfd).is_ok_and(|system| system.filesystem_type() == TMPFS_MAGIC)
        && memfd.metadata().is_ok_and(|file| file.len() == PAGE_SIZE as u64)
}

fn is_eventfd(file: &OwnedFd) -> bool {
    let target = gpuprio_linux::descriptors::target(file);
    target.is_ok_and(|target| target == Path::new("anon_inode:[eventfd]"))
}

impl ActivitySource {
    /// A source for the poller to write.
    pub fn own() -> nix::Result<Self> {
        let doorbell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?.into();
        Ok(Self { memory: Memory::Own(Box::default()), doorbell })
    }

    /// Takes what a client sent, if nothing that it does later can hurt us.
    pub fn from_client(descriptors: Vec<OwnedFd>) -> Result<Self, BadDescriptors> {
        let [memfd, doorbell] = descriptors.try_into().map_err(|_| BadDescriptors::Count)?;
        let memfd = File::from(memfd);
        if !is_safe_page(&memfd) {
            return Err(BadDescriptors::Page);
        }
        if !is_eventfd(&doorbell) {
            return Err(BadDescriptors::Doorbell);
        }
        let page = MappedPage::new(&memfd).map_err(BadDescriptors::Mapping)?;
        // From now on no hole can be punched, so the engine takes no fault on it.
        fcntl(&memfd, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_FUTURE_WRITE))
            .map_err(BadDescriptors::Seals)?;
        Ok(Self { memory: Memory::Shared(page), doorbell })
    }

    pub fn page(&self) -> &Page {
        match &self.memory {
            Memory::Shared(page) => page.get(),
            Memory::Own(page) => page,
        }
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
