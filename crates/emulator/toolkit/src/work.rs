//! How long a library's kernel takes, and its launch. The rates are the peaks of a Jetson
//! AGX Orin with 16 multiprocessors, which no real kernel reaches.

use crate::driver::{Driver, fetch};
use crate::error::*;
use crate::ffi::Handle;
use crate::runtime;
use std::sync::OnceLock;

/// What a kernel takes besides its work, in nanoseconds.
const START: f64 = 10_000.0;
const BYTES_PER_NANOSECOND: f64 = 204.8;
/// Of single precision, without tensor cores: 2,048 cores at 1.3 GHz, which multiply and add.
const OPERATIONS_PER_NANOSECOND: f64 = 2048.0 * 1.3 * 2.0;
/// A thread block computes a tile of this many results.
const TILE: f64 = 128.0 * 128.0;
const THREADS: u32 = 256;

/// A kind of number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Number {
    pub bytes: f64,
    /// How many times as fast as single precision.
    speed: f64,
}

pub const DOUBLE: Number = Number { bytes: 8.0, speed: 1.0 / 32.0 };
pub const SINGLE: Number = Number { bytes: 4.0, speed: 1.0 };
pub const TF32: Number = Number { bytes: 4.0, speed: 4.0 };
pub const HALF: Number = Number { bytes: 2.0, speed: 8.0 };
pub const BYTE: Number = Number { bytes: 1.0, speed: 16.0 };
pub const COMPLEX: Number = SINGLE.complex();
pub const DOUBLE_COMPLEX: Number = DOUBLE.complex();

impl Number {
    pub const fn complex(self) -> Self {
        Self { bytes: 2.0 * self.bytes, speed: self.speed / 4.0 }
    }

    /// Tensor cores may round single precision, if the program allows that.
    pub fn rounded_if(self, is_allowed: bool) -> Self {
        if is_allowed && self == SINGLE { TF32 } else { self }
    }
}

/// The work of one kernel.
#[derive(Clone, Copy, Default)]
pub struct Work {
    /// In operations of single precision.
    arithmetic: f64,
    bytes: f64,
    results: f64,
}

impl Work {
    /// Each of the `results` is a sum of `terms` products. They come from so many `inputs`.
    pub fn of_sums(number: Number, results: f64, terms: f64, inputs: f64) -> Self {
        let arithmetic = 2.0 * results * terms / number.speed;
        Self { arithmetic, bytes: (inputs + results) * number.bytes, results }
    }

    /// `count` products, each of a matrix of `m` by `k` and one of `k` by `n`.
    pub fn of_products(number: Number, [m, n, k]: [f64; 3], count: f64) -> Self {
        Self::of_sums(number, count * m * n, k, count * k * (m + n))
    }

    /// It reads and writes so many `elements`, and does little with each.
    pub fn of_pass(number: Number, elements: f64) -> Self {
        Self::of_sums(number, elements, 0.0, elements)
    }

    /// Both in one kernel, where the second works on what the first has in its registers.
    pub fn fused_with(self, other: Self) -> Self {
        Self {
            arithmetic: self.arithmetic + other.arithmetic,
            bytes: self.bytes.max(other.bytes),
            results: self.results.max(other.results),
        }
    }

    pub fn nanoseconds(self) -> u64 {
        let computing = self.arithmetic / OPERATIONS_PER_NANOSECOND;
        (START + computing.max(self.bytes / BYTES_PER_NANOSECOND)) as u64
    }

    /// Work without results launches nothing.
    pub fn launch(self, stream: Handle) -> Status {
        if self.results == 0.0 {
            return Ok(());
        }
        let driver = runtime::enter()?;
        let blocks = (self.results / TILE).ceil().min(i32::MAX.into()) as u32;
        let length = self.nanoseconds();
        let parameters = [&raw const length];
        let parameters = parameters.as_ptr() as usize;
        driver.cuLaunchKernel(spin(driver)?, blocks, 1, 1, THREADS, 1, 1, 0, stream, parameters, 0)
    }
}

/// The emulated driver's kernel that takes as long as its parameter says.
fn spin(driver: &Driver) -> Result<Handle> {
    static KERNEL: OnceLock<Handle> = OnceLock::new();
    if let Some(kernel) = KERNEL.get() {
        return Ok(*kernel);
    }
    let code = c"the emulator reads no code".as_ptr() as usize;
    let library = fetch(|library| driver.cuLibraryLoadData(library, code, 0, 0, 0, 0, 0, 0))?;
    let name = c"spin".as_ptr() as usize;
    let kernel = fetch(|kernel| driver.cuLibraryGetKernel(kernel, library, name))?;
    Ok(*KERNEL.get_or_init(|| kernel))
}

/// Sizes that a caller has given, none of which may be negative.
pub fn sizes<const N: usize>(given: [i32; N]) -> Result<[f64; N]> {
    require(given.iter().all(|size| *size >= 0), INVALID_VALUE)?;
    Ok(given.map(f64::from))
}
