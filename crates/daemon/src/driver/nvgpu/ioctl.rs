//! nvgpu's ioctls.
#![allow(unsafe_code)]

use gpuprio_ioctl_sys::{self as nvgpu, MAX_TSGS, ParkArgs, TsgListArgs, TsgParamsArgs};
use nix::errno::Errno;
use std::os::fd::{AsFd, AsRawFd};

/// How often a call that a signal interrupts is made.
const ATTEMPTS: usize = 3;

/// Which TSGs to list.
#[derive(Clone, Copy)]
pub enum Listing {
    Open,
    /// Those that were opened since the last such listing.
    Recent,
}

/// # Safety
/// `argument` must be what `request` takes on this kind of file.
unsafe fn ioctl<T>(file: impl AsFd, request: u32, argument: *mut T) -> nix::Result<()> {
    for _ in 0..ATTEMPTS {
        // SAFETY: by the caller.
        let status = unsafe { libc::ioctl(file.as_fd().as_raw_fd(), request as _, argument) };
        match Errno::result(status) {
            Err(Errno::EINTR) => {}
            result => return result.map(drop),
        }
    }
    Err(Errno::EINTR)
}

pub fn park(node: impl AsFd, args: &ParkArgs) -> nix::Result<()> {
    // SAFETY: the request encodes this type, and the driver only reads it.
    unsafe { ioctl(node, nvgpu::PARK, std::ptr::from_ref(args).cast_mut()) }
}

/// The ids of TSGs, lowest first.
pub fn list_tsgs(node: impl AsFd, listing: Listing) -> nix::Result<Vec<u32>> {
    let mut bitmap = [0u64; MAX_TSGS / 64];
    let size = size_of_val(&bitmap) as u32;
    let mut args = TsgListArgs { size, padding: 0, buffer: bitmap.as_mut_ptr() as u64 };
    let request = match listing {
        Listing::Open => nvgpu::GET_TSGS,
        Listing::Recent => nvgpu::GET_RECENT_TSGS,
    };
    // SAFETY: both requests encode this type, and its buffer has `size` bytes.
    unsafe { ioctl(node, request, &mut args) }?;
    let is_set = |id: &u32| bitmap[*id as usize / 64] >> (id % 64) & 1 != 0;
    Ok((0..MAX_TSGS as u32).filter(is_set).collect())
}

pub fn describe_tsg(node: impl AsFd, tsgid: u32) -> nix::Result<TsgParamsArgs> {
    let mut args = TsgParamsArgs { tsgid, ..TsgParamsArgs::default() };
    // SAFETY: the request encodes this type.
    unsafe { ioctl(node, nvgpu::TSG_GET_PARAMS, &mut args) }?;
    Ok(args)
}

pub fn patch_revision(node: impl AsFd) -> nix::Result<u32> {
    let mut revision = 0u32;
    // SAFETY: the request encodes this type.
    unsafe { ioctl(node, nvgpu::GET_PATCH_REVISION, &mut revision) }?;
    Ok(revision)
}

/// Whether a fault has killed the channel. One that does not answer counts as alive, so
/// that it is not left disabled.
pub fn is_channel_dead(channel: impl AsFd) -> bool {
    let mut is_dead = 0u32;
    // SAFETY: the request encodes this type.
    let result = unsafe { ioctl(channel, nvgpu::CHANNEL_IS_DEAD, &mut is_dead) };
    result.is_ok() && is_dead != 0
}

/// Enables, disables or preempts the TSG or the channel behind a descriptor.
pub fn command(file: impl AsFd, request: u32) -> nix::Result<()> {
    // SAFETY: with a null argument the kernel can touch none of our memory.
    unsafe { ioctl(file, request, std::ptr::null_mut::<()>()) }
}
