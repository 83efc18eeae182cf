//! The channels of one process on one GPU, and the calls that switch them.

use super::files::BorrowedFile;
use super::owner::Owner;
use super::rm::{Client, Error, Result};
use bytemuck::Zeroable;
use gpuprio_ioctl_sys::nvidia::{DisableChannels, RestartRunlist, SwitchModes, status};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

/// As many channels of one client and device as one call takes.
pub struct ChannelList {
    pub file: Arc<BorrowedFile>,
    pub client: u32,
    pub subdevice: u32,
    pub channels: Vec<u32>,
    /// Those that their owner has freed, each as the bit of its index.
    freed: AtomicU64,
}

/// What the engine of one GPU has of a process.
pub struct Channels {
    pub owner: Arc<Owner>,
    pub lists: Vec<ChannelList>,
    pub preemption: Option<&'static str>,
    /// The status with which the driver has refused to disable them, or zero.
    refusal: AtomicU32,
}

/// Whether the error says that a channel, or what it belongs to, is gone.
fn is_stale(error: Error) -> bool {
    matches!(error, Error::Status(status::BAD_CHANNEL | status::BAD_CLIENT | status::NOT_FOUND))
}

impl ChannelList {
    pub fn new(file: Arc<BorrowedFile>, client: u32, subdevice: u32, channels: &[u32]) -> Self {
        Self { file, client, subdevice, channels: channels.into(), freed: 0.into() }
    }

    pub fn is_like(&self, other: &Self) -> bool {
        (self.client, self.subdevice, &self.channels)
            == (other.client, other.subdevice, &other.channels)
    }

    fn client(&self) -> Client<'_> {
        self.file.client(self.client)
    }

    fn living(&self) -> impl Iterator<Item = (usize, u32)> {
        let freed = self.freed.load(Relaxed);
        self.channels.iter().copied().enumerate().filter(move |(index, _)| freed >> index & 1 == 0)
    }

    fn switch(&self, channels: impl Iterator<Item = (usize, u32)>, disables: bool) -> Result<()> {
        let mut list = DisableChannels { disable: disables.into(), ..Zeroable::zeroed() };
        for (place, (_, channel)) in channels.enumerate() {
            list.clients[place] = self.client;
            list.channels[place] = channel;
            list.count += 1;
        }
        if list.count == 0 { Ok(()) } else { self.client().control(self.subdevice, list).map(drop) }
    }

    /// Asks which are gone, which is far quicker than a call for each.
    fn leave_out_freed(&self) -> Result<()> {
        for (index, channel) in self.living() {
            if self.client().class_of(channel)?.is_none() {
                self.freed.fetch_or(1 << index, Relaxed);
            }
        }
        Ok(())
    }

    /// A call that fails may have disabled any of them. If the firmware counts disables, none
    /// may get a second, so [`Self::enable`] must come before the next.
    pub fn disable(&self) -> Result<()> {
        match self.switch(self.living(), true) {
            Err(Error::Status(status::BAD_CHANNEL)) => {
                self.leave_out_freed()?;
                self.enable()?;
                self.switch(self.living(), true)
            }
            other => other,
        }
    }

    /// A channel that is gone needs no enable.
    fn enable_one(&self, channel: (usize, u32)) -> Result<()> {
        let enable = || match self.switch([channel].into_iter(), false) {
            Err(error) if is_stale(error) => Ok(()),
            other => other,
        };
        enable().or_else(|_| enable())
    }

    /// If the list fails, each channel gets a call of its own.
    pub fn enable(&self) -> Result<()> {
        let Err(error) = self.switch(self.living(), false) else { return Ok(()) };
        if error.is_refusal() && !is_stale(error) {
            return Err(error);
        }
        self.leave_out_freed()?;
        let mut result = Ok(());
        for one in self.living() {
            result = result.and(self.enable_one(one));
        }
        result
    }

    pub fn restart_runlist(&self) -> Result<()> {
        let Some((_, channel)) = self.living().next() else { return Ok(()) };
        self.client().control(channel, RestartRunlist { force: 1, bypass_wait: 0 }).map(drop)
    }

    fn preemption(&self) -> Option<usize> {
        let question = SwitchModes { channel: *self.channels.first()?, ..SwitchModes::default() };
        Some(self.client().control(self.subdevice, question).ok()?.compute_mode as usize)
    }
}

impl Channels {
    pub fn new(owner: Arc<Owner>, lists: Vec<ChannelList>) -> Self {
        let coarsest = lists.iter().filter_map(ChannelList::preemption).min();
        let preemption = coarsest.and_then(|mode| SwitchModes::COMPUTE_MODES.get(mode).copied());
        Self { owner, lists, preemption, refusal: status::OK.into() }
    }

    pub fn refusal(&self) -> Option<Error> {
        Some(self.refusal.load(Relaxed)).filter(|word| *word != status::OK).map(Error::Status)
    }

    pub fn note_refusal(&self, error: Error) {
        if let Error::Status(word) = error {
            self.refusal.store(word, Relaxed);
        }
    }
}
