//! Calls of the module's resource manager, RM.
#![allow(unsafe_code)]

use bytemuck::{Pod, Zeroable};
use gpuprio_core::Uuid;
use gpuprio_ioctl_sys::nvidia::{
    self, AllocArgs, Card, ChildHandle, ClassList, Control, ControlArgs, FreeArgs, GidInfo,
    HandleInfo, MAX_CARDS, VersionArgs, class, status,
};
use nix::errno::Errno;
use std::os::fd::{AsRawFd, BorrowedFd};

/// How often a call that a signal interrupts is made.
const ATTEMPTS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the ioctl fails with {0}")]
    Ioctl(Errno),
    #[error("the driver answers {0:#x} ({meaning})", meaning = meaning(*.0))]
    Status(u32),
}

pub type Result<T> = std::result::Result<T, Error>;

fn meaning(word: u32) -> &'static str {
    match word {
        status::GPU_LOST => "the GPU is lost",
        status::FORBIDDEN => "forbidden",
        status::BAD_CHANNEL => "no such channel",
        status::BAD_CLIENT => "no such client",
        status::UNSUPPORTED => "not supported",
        status::NOT_FOUND => "no such object",
        status::TIMEOUT => "timed out",
        _ => "see NVIDIA's nvstatuscodes.h",
    }
}

impl Error {
    /// Whether there is no use in trying again.
    pub fn is_refusal(self) -> bool {
        use status::{BAD_ARGUMENT, BAD_CLIENT, FORBIDDEN, UNSUPPORTED};
        matches!(self, Self::Status(FORBIDDEN | UNSUPPORTED | BAD_ARGUMENT | BAD_CLIENT))
    }

    /// In answer to a question about a handle, which the firmware never sees: whether the object
    /// or its client is not there, or is being freed. Any other error says nothing about that.
    fn is_absence(self) -> bool {
        use status::{BAD_CLIENT, BAD_HANDLE, BAD_STATE, NOT_FOUND};
        matches!(self, Self::Status(NOT_FOUND | BAD_CLIENT | BAD_HANDLE | BAD_STATE))
    }

    /// The nearest errno.
    pub fn errno(self) -> Errno {
        match self {
            Self::Ioctl(errno) => errno,
            Self::Status(status::GPU_LOST) => Errno::ENODEV,
            Self::Status(_) => Errno::EIO,
        }
    }
}

fn check(word: u32) -> Result<()> {
    if word == status::OK { Ok(()) } else { Err(Error::Status(word)) }
}

/// # Safety
/// `argument` must be what `request` takes, and its pointers must be valid for that.
unsafe fn ioctl<T>(file: BorrowedFd<'_>, request: u32, argument: &mut T) -> Result<()> {
    for _ in 0..ATTEMPTS {
        // SAFETY: by the caller.
        let result = unsafe { libc::ioctl(file.as_raw_fd(), request as _, &raw mut *argument) };
        match Errno::result(result) {
            Err(Errno::EINTR) => {}
            other => return other.map(drop).map_err(Error::Ioctl),
        }
    }
    Err(Error::Ioctl(Errno::EINTR))
}

pub fn version(control: BorrowedFd<'_>) -> Result<String> {
    let mut args = VersionArgs { command: nvidia::VERSION_QUERY, ..Zeroable::zeroed() };
    // SAFETY: the request encodes this type.
    unsafe { ioctl(control, nvidia::CHECK_VERSION, &mut args) }?;
    let text = args.version.split(|byte| *byte == 0).next().unwrap_or_default();
    Ok(String::from_utf8_lossy(text).into())
}

pub fn cards(control: BorrowedFd<'_>) -> Result<Vec<Card>> {
    let mut cards = [Card::zeroed(); MAX_CARDS];
    // SAFETY: the request encodes this type.
    unsafe { ioctl(control, nvidia::CARD_INFO, &mut cards) }?;
    Ok(cards.into_iter().filter(|card| card.valid != 0).collect())
}

pub fn register(gpu_node: BorrowedFd<'_>, control: BorrowedFd<'_>) -> Result<()> {
    // SAFETY: the request encodes this type.
    unsafe { ioctl(gpu_node, nvidia::REGISTER_FD, &mut control.as_raw_fd()) }
}

/// A client, and the open file through which it answers.
#[derive(Clone, Copy)]
pub struct Client<'a> {
    pub file: BorrowedFd<'a>,
    pub handle: u32,
}

impl<'a> Client<'a> {
    /// It lasts until it is freed, or the file is closed.
    pub fn create(file: BorrowedFd<'a>) -> Result<Self> {
        let mut args = AllocArgs { class: class::CLIENT, ..AllocArgs::default() };
        // SAFETY: the request encodes this type, which has no parameters here.
        unsafe { ioctl(file, nvidia::ALLOC, &mut args) }?;
        check(args.status).map(|()| Self { file, handle: args.handle })
    }

    pub fn free(self) -> Result<()> {
        let mut args = FreeArgs { client: self.handle, handle: self.handle, ..FreeArgs::default() };
        // SAFETY: the request encodes this type.
        unsafe { ioctl(self.file, nvidia::FREE, &mut args) }?;
        check(args.status)
    }

    /// `T` must be the type of `class`'s parameters, since RM takes their size from that.
    pub fn allocate<T: Pod>(self, parent: u32, class: u32, mut parameters: T) -> Result<u32> {
        let mut args = AllocArgs {
            client: self.handle,
            parent,
            class,
            parameters: &raw mut parameters as u64,
            size: size_of::<T>() as u32,
            ..AllocArgs::default()
        };
        // SAFETY: the request encodes this type, and the parameters have the stated size.
        unsafe { ioctl(self.file, nvidia::ALLOC, &mut args) }?;
        check(args.status).map(|()| args.handle)
    }

    /// Returns the parameters as RM has left them.
    pub fn control<T: Control>(self, object: u32, mut parameters: T) -> Result<T> {
        let mut args = ControlArgs {
            client: self.handle,
            object,
            command: T::COMMAND,
            parameters: &raw mut parameters as u64,
            size: size_of::<T>() as u32,
            ..ControlArgs::default()
        };
        // SAFETY: the request encodes this type, and the parameters are the command's. Of
        // those, only the ones of `classes` have a pointer that is not null.
        unsafe { ioctl(self.file, nvidia::CONTROL, &mut args) }?;
        check(args.status).map(|()| parameters)
    }

    pub fn classes(self, device: u32) -> Result<Vec<u32>> {
        let count = self.control(device, ClassList::default())?.count;
        let mut classes = vec![0; count as usize];
        self.control(device, ClassList { count, padding: 0, buffer: classes.as_mut_ptr() as u64 })?;
        Ok(classes)
    }

    pub fn uuid(self, subdevice: u32) -> Result<Uuid> {
        let question = GidInfo { flags: GidInfo::BINARY, ..Zeroable::zeroed() };
        Ok(Uuid(self.control(subdevice, question)?.uuid))
    }

    /// `None` if there is no such object, or no such client in this file.
    fn about(self, object: u32, index: u32) -> Result<Option<u32>> {
        match self.control(self.handle, HandleInfo { object, index, result: 0 }) {
            Ok(info) => Ok(Some(info.result as u32)),
            Err(error) if error.is_absence() => Ok(None),
            Err(other) => Err(other),
        }
    }

    /// It takes the driver's global lock.
    pub fn first_child(self, parent: u32, internal_class: u32) -> Result<Option<u32>> {
        match self.control(self.handle, ChildHandle { parent, internal_class, child: 0 }) {
            Ok(found) => Ok(Some(found.child)),
            Err(error) if error.is_absence() => Ok(None),
            Err(other) => Err(other),
        }
    }

    pub fn class_of(self, object: u32) -> Result<Option<u32>> {
        self.about(object, HandleInfo::CLASS)
    }

    pub fn parent_of(self, object: u32) -> Result<Option<u32>> {
        self.about(object, HandleInfo::PARENT)
    }

    /// Whether the client answers through this file.
    pub fn exists(self) -> Result<bool> {
        match self.class_of(self.handle) {
            Err(Error::Status(status::FORBIDDEN)) => Ok(false),
            other => Ok(other?.is_some()),
        }
    }
}
