//! Streams that wait for a value in memory, or write one.

use crate::action::Action;
use crate::driver::{Driver, Memory};
use crate::error::*;
use crate::ffi::{Address, Handle};
use crate::link::model;
use crate::queue::submit;
use crate::value::{Condition, Word};

const FLUSH: u32 = 1 << 30;
const NO_MEMORY_BARRIER: u32 = 1;

/// Before CUDA 11.7, these calls are switched off in the kernel driver.
pub fn are_supported() -> bool {
    model().driver_version >= 11070
}

/// The word must be aligned, and in memory that the GPU maps and that is not managed.
fn check(driver: &Driver, word: Word) -> Status {
    require(are_supported(), NOT_SUPPORTED)?;
    let (base, allocation) = driver.allocation_at(word.start()).ok_or(INVALID_VALUE)?;
    require(allocation.kind != Memory::Managed, INVALID_VALUE)?;
    require(word.start().is_multiple_of(word.size()), INVALID_VALUE)?;
    require(word.start() - base + word.size() <= allocation.size, INVALID_VALUE)
}

fn wait(stream: Handle, word: Word, value: u64, flags: u32) -> Status {
    let condition = match flags & !FLUSH {
        0 => Condition::AtLeast,
        1 => Condition::Equal,
        2 => Condition::And,
        3 => Condition::Nor,
        _ => return Err(INVALID_VALUE),
    };
    require(flags & FLUSH == 0, NOT_SUPPORTED)?;
    submit(stream, |driver, _| {
        check(driver, word)?;
        Ok(vec![Action::WaitValue { word, condition, value }])
    })
}

fn write(stream: Handle, word: Word, value: u64, flags: u32) -> Status {
    require(flags <= NO_MEMORY_BARRIER, INVALID_VALUE)?;
    submit(stream, |driver, _| {
        check(driver, word)?;
        Ok(vec![Action::WriteValue { word, value }])
    })
}

pub extern "C" fn cuStreamWaitValue32_v2<const PT: bool>(
    stream: Handle,
    address: Address,
    value: u32,
    flags: u32,
) -> Status {
    wait(stream.stream(PT), Word::Narrow(address), value.into(), flags)
}
pub use cuStreamWaitValue32_v2 as cuStreamWaitValue32;

pub extern "C" fn cuStreamWaitValue64_v2<const PT: bool>(
    stream: Handle,
    address: Address,
    value: u64,
    flags: u32,
) -> Status {
    wait(stream.stream(PT), Word::Wide(address), value, flags)
}
pub use cuStreamWaitValue64_v2 as cuStreamWaitValue64;

pub extern "C" fn cuStreamWriteValue32_v2<const PT: bool>(
    stream: Handle,
    address: Address,
    value: u32,
    flags: u32,
) -> Status {
    write(stream.stream(PT), Word::Narrow(address), value.into(), flags)
}
pub use cuStreamWriteValue32_v2 as cuStreamWriteValue32;

pub extern "C" fn cuStreamWriteValue64_v2<const PT: bool>(
    stream: Handle,
    address: Address,
    value: u64,
    flags: u32,
) -> Status {
    write(stream.stream(PT), Word::Wide(address), value, flags)
}
pub use cuStreamWriteValue64_v2 as cuStreamWriteValue64;
