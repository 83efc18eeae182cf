//! cuBLAS's handles with their settings, and what it says of itself.

use super::RESULTS;
use crate::error::*;
use crate::ffi::{Handle, Out};
use crate::objects::Objects;
use crate::work::Work;
use crate::{apply, runtime};
use std::ffi::c_char;

const DEFAULT_MATH: u32 = 0;
const TF32_MATH: u32 = 3;
/// The bits of a math mode that are no flags.
const MATH_MASK: u32 = 15;
const ON_HOST: u32 = 0;
const ON_DEVICE: u32 = 1;
const WORKSPACE_ALIGNMENT: usize = 256;
/// Those of the headers, and the last of CUDA 12.
const VERSION_13: i32 = 130_403;
const VERSION_12: i32 = 120_901;

#[derive(Clone, Copy)]
pub struct Settings {
    pub stream: Handle,
    math_mode: u32,
    pointer_mode: u32,
}

static HANDLES: Objects<Settings> = Objects::new();

fn change(handle: Handle, change: impl FnOnce(&mut Settings)) -> Status {
    HANDLES.change(handle, change).map_err(|_| NOT_INITIALIZED)
}

impl Settings {
    pub fn of(handle: Handle) -> Result<Self> {
        HANDLES.get(handle).map_err(|_| NOT_INITIALIZED)
    }

    pub fn allows_tf32(self) -> bool {
        self.math_mode & MATH_MASK == TF32_MATH
    }

    /// Launches work that has one result of so many bytes. If that is for the host, the
    /// call waits for it, and it is zero.
    pub fn reduce(self, work: Work, result: Out<u8>, bytes: f64) -> Status {
        work.launch(self.stream)?;
        if self.pointer_mode == ON_DEVICE {
            return Ok(());
        }
        runtime::enter()?.cuStreamSynchronize(self.stream)?;
        result.set_all(0, &vec![0; bytes as usize])
    }
}

#[apply(export)]
fn cublasCreate_v2(handle: Out<Handle>) -> Status {
    runtime::enter().map_err(|_| NOT_INITIALIZED)?;
    let settings =
        Settings { stream: Handle::NULL, math_mode: DEFAULT_MATH, pointer_mode: ON_HOST };
    HANDLES.create(handle, settings)
}

#[apply(export)]
fn cublasDestroy_v2(handle: Handle) -> Status {
    Settings::of(handle).and_then(|_| HANDLES.destroy(handle))
}

#[apply(export)]
fn cublasSetStream_v2(handle: Handle, stream: Handle) -> Status {
    change(handle, |settings| settings.stream = stream)
}

#[apply(export)]
fn cublasGetStream_v2(handle: Handle, stream: Out<Handle>) -> Status {
    stream.set(Settings::of(handle)?.stream)
}

#[apply(export)]
fn cublasSetMathMode(handle: Handle, mode: u32) -> Status {
    change(handle, |settings| settings.math_mode = mode)
}

#[apply(export)]
fn cublasGetMathMode(handle: Handle, mode: Out<u32>) -> Status {
    mode.set(Settings::of(handle)?.math_mode)
}

#[apply(export)]
fn cublasSetPointerMode_v2(handle: Handle, mode: u32) -> Status {
    require(mode <= ON_DEVICE, INVALID_VALUE)?;
    change(handle, |settings| settings.pointer_mode = mode)
}

#[apply(export)]
fn cublasGetPointerMode_v2(handle: Handle, mode: Out<u32>) -> Status {
    mode.set(Settings::of(handle)?.pointer_mode)
}

#[apply(export)]
fn cublasSetWorkspace_v2(handle: Handle, workspace: usize) -> Status {
    Settings::of(handle)?;
    require(workspace.is_multiple_of(WORKSPACE_ALIGNMENT), INVALID_VALUE)
}

/// These settings change no kernel's time here.
#[apply(export)]
#[names(cublasSetSmCountTarget, cublasSetAtomicsMode)]
fn set_hint(handle: Handle, value: i32) -> Status {
    Settings::of(handle)?;
    require(value >= 0, INVALID_VALUE)
}

#[apply(export)]
#[names(cublasGetVersion_v2_cu12 = VERSION_12, cublasGetVersion_v2_cu13 = VERSION_13)]
fn version(own: i32, _handle: Handle, version: Out<i32>) -> Status {
    version.set(own)
}

#[apply(export)]
fn cublasLtGetVersion_cu12() -> usize {
    VERSION_12 as usize
}

#[apply(export)]
fn cublasLtGetVersion_cu13() -> usize {
    VERSION_13 as usize
}

#[apply(export)]
fn cublasGetStatusName(status: u32) -> *const c_char {
    let known = RESULTS.iter().find(|result| result.1 == status);
    known.map_or(c"unrecognized cuBLAS status", |result| result.2).as_ptr()
}

#[apply(export)]
fn cublasGetStatusString(status: u32) -> *const c_char {
    cublasGetStatusName(status)
}

#[apply(export)]
fn cublasLtGetStatusName(status: u32) -> *const c_char {
    cublasGetStatusName(status)
}

#[apply(export)]
fn cublasLtGetStatusString(status: u32) -> *const c_char {
    cublasGetStatusName(status)
}
