//! Enough of CUDA's driver API to run the `spin` kernel, on a real GPU or not.
#![allow(unsafe_code)]

use crate::{Error, Result};
use libloading::Library;
use std::time::Duration;

const PTX: &str = concat!(include_str!("spin.ptx"), "\0");
const SCHEDULE_SPIN: usize = 1;
const SCHEDULE_BLOCKING_SYNC: usize = 4;

type Word = usize;
/// Each function that is used takes at most these words, and ignores the rest.
type Function =
    unsafe extern "C" fn(Word, Word, Word, Word, Word, Word, Word, Word, Word, Word, Word) -> u32;

pub struct Gpu {
    kernel: usize,
    launch: Entry,
    wait: Entry,
    _library: Library,
}

struct Entry {
    name: &'static str,
    function: Function,
}

impl Entry {
    fn find(library: &Library, name: &'static str) -> Result<Self> {
        // SAFETY: see `Function`.
        let function = *unsafe { library.get(name) }.map_err(Error::NoCudaFunction)?;
        Ok(Self { name, function })
    }

    fn call(&self, arguments: &[usize]) -> Result<()> {
        let [a, b, c, d, e, f, g, h, i, j, k] =
            std::array::from_fn(|n| arguments.get(n).copied().unwrap_or(0));
        // SAFETY: this module passes what cuda.h asks for.
        let code = unsafe { (self.function)(a, b, c, d, e, f, g, h, i, j, k) };
        if code != 0 {
            return Err(Error::Cuda { function: self.name, code });
        }
        Ok(())
    }
}

impl Gpu {
    pub fn open(spins: bool) -> Result<Self> {
        // SAFETY: CUDA's driver is made to be loaded like this.
        let library = unsafe { Library::new("libcuda.so.1") }.map_err(Error::NoCuda)?;
        let call = |name, arguments: &[usize]| Entry::find(&library, name)?.call(arguments);
        let mut context: Word = 0;
        let mut module: Word = 0;
        let mut kernel: Word = 0;
        let flags = if spins { SCHEDULE_SPIN } else { SCHEDULE_BLOCKING_SYNC };
        call("cuInit", &[0])?;
        call("cuCtxCreate_v2", &[&raw mut context as Word, flags, 0])?;
        call("cuModuleLoadData", &[&raw mut module as Word, PTX.as_ptr() as Word])?;
        call("cuModuleGetFunction", &[&raw mut kernel as Word, module, c"spin".as_ptr() as Word])?;
        let launch = Entry::find(&library, "cuLaunchKernel")?;
        Ok(Self {
            kernel,
            launch,
            wait: Entry::find(&library, "cuStreamSynchronize")?,
            _library: library,
        })
    }

    /// Runs a kernel of this length, and waits for it.
    pub fn spin(&self, length: Duration) -> Result<()> {
        let nanoseconds = length.as_nanos() as u64;
        let parameters = [&raw const nanoseconds];
        self.launch.call(&[self.kernel, 1, 1, 1, 1, 1, 1, 0, 0, parameters.as_ptr() as Word])?;
        self.wait.call(&[0])
    }
}
