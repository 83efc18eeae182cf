//! A kernel whose progress the host can watch.

use super::{Context, Stream, Word};
use crate::Result;
use std::time::Duration;

const COUNT_PTX: &str = concat!(include_str!("../count.ptx"), "\0");
const MAPPED_FOR_DEVICE: Word = 2;

/// The kernel, and the word of host memory in which it counts. Both last as long as their context.
pub struct Counter {
    kernel: Word,
    on_host: Word,
    on_device: Word,
}

impl Counter {
    pub fn new(context: &Context) -> Result<Self> {
        let driver = &context.driver;
        let on_host = driver.create("cuMemHostAlloc", &[size_of::<u64>(), MAPPED_FOR_DEVICE])?;
        let on_device = driver.create("cuMemHostGetDevicePointer_v2", &[on_host, 0])?;
        Ok(Self { kernel: driver.load_kernel(COUNT_PTX, c"gpuprio_count")?, on_host, on_device })
    }

    /// Launches the kernel, which counts from zero up to `length`.
    pub fn start(&self, context: &Context, length: Duration) -> Result<()> {
        // SAFETY: CUDA has allocated the word, and has aligned it.
        unsafe { (self.on_host as *mut u64).write_volatile(0) };
        let parameters = [length.as_nanos() as u64, self.on_device as u64];
        context.launch(self.kernel, 1, parameters, Stream::DEFAULT)
    }

    /// The GPU time that the kernel has had. This makes no call of CUDA.
    pub fn read(&self) -> Duration {
        // SAFETY: as above.
        Duration::from_nanos(unsafe { (self.on_host as *const u64).read_volatile() })
    }
}
