//! The kernels that nvcc's code registers when a program or a library is loaded. As in CUDA
//! 12 and later, the driver gets a binary only when one of its kernels is first used.

use super::fatbin::Wrapper;
use super::{context, variable};
use crate::driver::{Driver, fetch};
use crate::error::*;
use crate::ffi::{Handle, In};
use crate::{Unused, apply};
use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

struct Binary {
    /// The address of this box is the binary's handle.
    code: Box<In<Wrapper>>,
    library: Option<Handle>,
    stubs: Vec<Handle>,
}

struct Kernel {
    binary: Handle,
    /// The address of its name.
    name: usize,
    loaded: Option<Handle>,
}

struct Registry {
    binaries: BTreeMap<Handle, Binary>,
    /// By the address of the stub that stands for each on the host.
    kernels: BTreeMap<Handle, Kernel>,
}

fn registry() -> MutexGuard<'static, Registry> {
    static REGISTRY: Mutex<Registry> =
        Mutex::new(Registry { binaries: BTreeMap::new(), kernels: BTreeMap::new() });
    REGISTRY.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The driver's handle of the kernel that has this stub, if one has.
pub fn kernel_of(driver: &Driver, stub: Handle) -> Result<Option<Handle>> {
    let Registry { binaries, kernels } = &mut *registry();
    let Some(kernel) = kernels.get_mut(&stub) else { return Ok(None) };
    if kernel.loaded.is_none() {
        let binary = binaries.get_mut(&kernel.binary).ok_or(INVALID_HANDLE)?;
        let code = binary.code.address();
        let library = match binary.library {
            Some(library) => library,
            None => fetch(|new| driver.cuLibraryLoadData(new, code, 0, 0, 0, 0, 0, 0))?,
        };
        binary.library = Some(library);
        kernel.loaded = Some(fetch(|new| driver.cuLibraryGetKernel(new, library, kernel.name))?);
    }
    Ok(kernel.loaded)
}

/// The code that holds a kernel, which is named by its stub or by the driver's handle.
pub fn code_of(named: Handle) -> Option<In<Wrapper>> {
    let Registry { binaries, kernels } = &*registry();
    let by_handle = || kernels.values().find(|kernel| kernel.loaded == Some(named));
    Some(*binaries.get(&kernels.get(&named).or_else(by_handle)?.binary)?.code)
}

#[apply(export)]
fn __cudaRegisterFatBinary(code: In<Wrapper>) -> Handle {
    let code = Box::new(code);
    let handle = Handle(&raw const *code as usize);
    registry().binaries.insert(handle, Binary { code, library: None, stubs: Vec::new() });
    handle
}

/// Nothing is loaded before it is used.
#[apply(export)]
fn __cudaRegisterFatBinaryEnd() {}

/// Several binaries may have a template's kernel, with one stub between them.
#[apply(export)]
fn __cudaRegisterFunction(binary: Handle, stub: Handle, _device_function: Unused, name: usize) {
    let Registry { binaries, kernels } = &mut *registry();
    if let Some(owner) = binaries.get_mut(&binary)
        && !kernels.contains_key(&stub)
    {
        owner.stubs.push(stub);
        kernels.insert(stub, Kernel { binary, name, loaded: None });
    }
}

#[apply(export)]
fn __cudaUnregisterFatBinary(handle: Handle) {
    // At its exit, a forked child may find a lock that a thread of its parent held.
    if context::is_forked_child() {
        return;
    }
    variable::forget_binary(handle);
    let mut registry = registry();
    let Some(binary) = registry.binaries.remove(&handle) else { return };
    for stub in binary.stubs {
        registry.kernels.remove(&stub);
    }
    drop(registry);
    if let Some(library) = binary.library {
        let _ = context::started(false).and_then(|driver| driver.cuLibraryUnload(library));
    }
}
