//! For which GPUs nvcc has compiled a binary. CUB asks which of them a kernel was taken
//! from, and refuses to run if that is none that it was compiled for.

use crate::error::*;
use crate::ffi::In;

const WRAPPER_MAGIC: u32 = 0x4662_43b1;
const MAGIC: u32 = 0xba55_ed50;
const PTX: u64 = 1;

/// `__fatBinC_Wrapper_t`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Wrapper {
    magic: u32,
    version: u32,
    data: In<u8>,
}

/// One compilation in a binary.
struct Image {
    /// The compute capability, such as 87.
    architecture: i32,
    is_ptx: bool,
}

fn images(wrapper: In<Wrapper>) -> Result<Vec<Image>> {
    let Wrapper { magic, data, .. } = wrapper.get()?;
    require(magic == WRAPPER_MAGIC, INVALID_VALUE)?;
    let number = |offset: u64, bytes: u64| {
        let mut places = (offset..offset + bytes).rev();
        places.try_fold(0, |high, place| Ok(high << 8 | u64::from(data.at(place as usize)?)))
    };
    require(number(0, 4)? == MAGIC.into(), INVALID_VALUE)?;
    // The whole and each image start with a header, which has its own size and that of the rest.
    let mut at = number(6, 2)?;
    let end = at + number(8, 8)?;
    let mut images = Vec::new();
    while at < end {
        let architecture = number(at + 28, 4)? as i32;
        images.push(Image { architecture, is_ptx: number(at, 2)? == PTX });
        at += number(at + 4, 4)?.max(1) + number(at + 8, 8)?;
    }
    Ok(images)
}

/// The newest that a GPU of this compute capability can run. The emulated one runs any
/// binary, so failing that it is the oldest.
pub fn architecture(wrapper: In<Wrapper>, of_gpu: i32) -> Option<i32> {
    let images = images(wrapper).ok()?;
    let can_run = |image: &&Image| {
        image.architecture <= of_gpu && (image.is_ptx || image.architecture / 10 == of_gpu / 10)
    };
    let newest = images.iter().filter(can_run).map(|image| image.architecture).max();
    newest.or(images.iter().map(|image| image.architecture).min())
}
