//! A module for `LD_AUDIT`, which makes the loader take the stand-ins that lie beside it.
//!
//! `LD_LIBRARY_PATH` cannot do that: PyTorch and llama.cpp have a `DT_RPATH`, which comes
//! first, and Python opens libraries by their paths. Nor can `LD_PRELOAD`, which the user
//! sets to the interposer. So the loader searches as always, and asks here about each file.
#![allow(unsafe_code)]

use gpuprio_emulator_abi::host;
use std::ffi::{CStr, CString, OsStr, c_char};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

/// The oldest version of the interface has all that is used here.
const INTERFACE: u32 = 1;
/// The stage of a search in which the loader tries its own folders, after all others.
const LAST_STAGE: u32 = 0x40;

/// `libcudart.so.12` for that, for `libcudart.so.12.9.79`, and for the
/// `libcudart-9335f6a2.so.12` that a wheel has made its own.
fn soname(file: &Path) -> Option<String> {
    let (name, version) = file.file_name()?.to_str()?.split_once(".so")?;
    let name = name.split('-').next()?;
    Some(match version.split('.').nth(1) {
        Some(major) => format!("{name}.so.{major}"),
        None => format!("{name}.so"),
    })
}

/// Whether a library that exists runs on the emulator as it is.
fn works(file: &Path, soname: &str) -> bool {
    const PRIVATE_TABLES: &[u8] = b"cuGetExportTable";
    if soname.starts_with("libcudart.") {
        // It may be somebody's own, over the driver API.
        let code = fs::read(file).unwrap_or_default();
        return !code.windows(PRIVATE_TABLES.len()).any(|text| text == PRIVATE_TABLES);
    }
    // The compiler needs no GPU.
    soname.starts_with("libnvrtc.")
}

/// What to open in place of `file`.
fn stand_in(file: &Path, stage: u32) -> Option<CString> {
    let name = file.file_name()?.as_bytes();
    let is_candidate = [b"libcu", b"libnc", b"libnv"].iter().any(|start| name.starts_with(*start));
    // A bare name is the start of a search.
    if !is_candidate || name == file.as_os_str().as_bytes() {
        return None;
    }
    let found = fs::canonicalize(file).ok();
    // A name without a version is a link to one that has it.
    let is_versioned = !name.ends_with(b".so");
    let soname = soname(if is_versioned { file } else { found.as_deref().unwrap_or(file) })?;
    let stand_in = host::own_folder()?.join(&soname);
    let is_needed = || found.map_or(stage == LAST_STAGE, |found| !works(&found, &soname));
    if !stand_in.exists() || !is_needed() {
        return None;
    }
    CString::new(stand_in.into_os_string().into_vec()).ok()
}

#[unsafe(no_mangle)]
extern "C" fn la_version(_newest: u32) -> u32 {
    INTERFACE
}

/// # Safety
/// `name` is terminated.
#[unsafe(no_mangle)]
unsafe extern "C" fn la_objsearch(
    name: *const c_char,
    _caller: usize,
    stage: u32,
) -> *const c_char {
    // SAFETY: the loader passes a terminated name.
    let file = Path::new(OsStr::from_bytes(unsafe { CStr::from_ptr(name) }.to_bytes()));
    // The loader never gives the name back.
    stand_in(file, stage).map_or(name, |path| path.into_raw())
}
