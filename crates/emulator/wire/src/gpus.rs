//! What both ends know of the GPUs under the open kernel module.

/// The most that can be emulated.
pub const MOST: usize = 16;
/// A context's number has its GPU's index from this bit up.
const SHIFT: u32 = 24;
/// The classes of an Ampere GPU: its channels, and what runs kernels and copies on them.
pub const CHANNEL_CLASS: u32 = 0xc56f;
/// See [`CHANNEL_CLASS`].
pub const COMPUTE_CLASS: u32 = 0xc7c0;
/// See [`CHANNEL_CLASS`].
pub const COPY_CLASS: u32 = 0xc7b5;
/// The class of some of a GPU's memory.
pub const MEMORY_CLASS: u32 = 0x40;
/// A control of the emulator's own, to a TSG. Its `flags` are the id from
/// [`Op::Open`](crate::Op::Open), of the work that the TSG's channels stand for.
pub const BIND_WORK: u32 = 0xa06c_ff01;

/// The number of a context on `gpu`, which is `own` among those of its process.
pub const fn context_number(gpu: usize, own: u32) -> u32 {
    (gpu as u32) << SHIFT | (own % (1 << SHIFT))
}

/// The GPU of the context with this number.
pub const fn of_context(number: u32) -> usize {
    (number >> SHIFT) as usize
}

/// The first GPU's spells `gpuprio-emulated`. The others differ from the first byte on.
pub fn uuid(gpu: usize) -> [u8; 16] {
    let mut uuid = *b"gpuprio-emulated";
    uuid[0] += gpu as u8;
    uuid
}

/// Its PCI bus.
pub const fn bus(gpu: usize) -> u8 {
    gpu as u8
}

/// RM's own number for it, which is not the minor number of its node.
pub const fn instance(gpu: usize) -> u32 {
    (MOST - 1 - gpu) as u32
}
